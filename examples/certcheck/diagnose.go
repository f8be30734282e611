package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"slices"
)

// This file finds out why a server has ended a handshake before it showed a certificate.

// A hello is what a handshake offers. A nil list is Go's default.
type hello struct {
	ciphers []uint16
	curves  []tls.CurveID
	isProbe bool // the handshake is left once the server has shown its certificate
}

var (
	classicCurves = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}

	usualHello = hello{}
	smallHello = hello{curves: classicCurves, isProbe: true}
	oldHello   = hello{curves: classicCurves, ciphers: oldCiphers(), isProbe: true}
)

// oldCiphers are those that Go has, and does not offer.
func oldCiphers() (ids []uint16) {
	for _, suite := range tls.InsecureCipherSuites() {
		ids = append(ids, suite.ID)
	}
	return ids
}

// diagnose tries other hellos, after the usual one has failed with err. It returns the cause, or nil.
func diagnose(opts options, address string, err error) error {
	state := probeWith(opts, address, smallHello)
	if state.Version >= tls.VersionTLS12 {
		return fmt.Errorf("no TLS handshake with %s: %w; but it answers a small ClientHello. Go's usual one has a post-quantum key share, "+
			"which takes it past 1,200 bytes, and this server or a middlebox cannot take that; "+
			"set CurvePreferences in your tls.Config to X25519 and CurveP256", address, err)
	}
	isSilent := errors.Is(err, os.ErrDeadlineExceeded) // so it is not worth a third wait
	if state.Version == 0 && !isSilent {
		state = probeWith(opts, address, oldHello)
	}
	switch {
	case state.Version == 0:
		return nil
	case state.Version < tls.VersionTLS12:
		return oldVersion(address, state)
	case slices.Contains(oldHello.ciphers, state.CipherSuite):
		return fmt.Errorf("%s speaks only old TLS ciphers, such as %s, which Go refuses; enable ECDHE with AES-GCM on it",
			address, tls.CipherSuiteName(state.CipherSuite))
	}
	return nil
}

// probeWith returns what a server chooses from a hello. Its Version is 0 if the server takes nothing.
func probeWith(opts options, address string, offer hello) tls.ConnectionState {
	raw, err := opts.dial(address)
	if err != nil {
		return tls.ConnectionState{}
	}
	v, _ := handshake(opts, raw, address, offer) // which is never finished
	return v.state
}

func oldVersion(address string, state tls.ConnectionState) error {
	return fmt.Errorf("%s speaks only old TLS (%s), which Go refuses; enable TLS 1.2 on it", address, tls.VersionName(state.Version))
}
