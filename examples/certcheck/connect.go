package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust/internal/fault"
)

const (
	timeout = 10 * time.Second // of a dial with its handshake

	// Under TLS 1.3 a server that takes our certificate says nothing.
	waitForRefusal = 2 * time.Second
)

// A visit is what one connection showed of a server. It sends no data.
type visit struct {
	state     tls.ConnectionState // as far as the handshake came
	asked     bool                // for our certificate
	clientCAs [][]byte            // whose certificates it says that it takes, as names in DER
	refusal   error               // the server ended the handshake after it had asked for our certificate
}

// connect asks a server for the domain or, without one, for the host of its address.
func connect(opts options, address string) (visit, error) {
	raw, err := opts.dial(address)
	if err != nil {
		return visit{}, fmt.Errorf("no TLS handshake with %s: %w", address, opts.withDNSServer(err))
	}
	v, err := handshake(opts, raw, address, usualHello)
	switch {
	case err == nil:
		return v, nil
	case v.state.Version == 0: // it has not come as far as the server's certificate
		if cause := diagnose(opts, address, err); cause != nil {
			return visit{}, cause
		}
	case v.state.Version < tls.VersionTLS12:
		return visit{}, oldVersion(address, v.state)
	}
	return visit{}, fmt.Errorf("no TLS handshake with %s: %w", address, err)
}

func (o options) dial(address string) (net.Conn, error) {
	return (&net.Dialer{Timeout: timeout, Resolver: o.resolver()}).Dial("tcp", address)
}

func (o options) resolver() *net.Resolver {
	if o.dns == "" {
		return net.DefaultResolver
	}
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, o.dns)
	}}
}

// withDNSServer names the server of -dns, where package net believes that it asked the system's.
func (o options) withDNSServer(err error) error {
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok && o.dns != "" && dnsErr.Server != "" {
		return errors.New(strings.ReplaceAll(err.Error(), " on "+dnsErr.Server, " on "+o.dns))
	}
	return err
}

var errSeenEnough = errors.New("certcheck has ended the handshake")

// handshake closes raw. It offers old versions only to learn of them.
func handshake(opts options, raw net.Conn, address string, offer hello) (v visit, err error) {
	host, _, _ := net.SplitHostPort(address) // it has been dialled
	conn := tls.Client(raw, &tls.Config{
		ServerName:         cmp.Or(opts.domain, host),
		InsecureSkipVerify: true, //nolint:gosec // the chain is only fetched here, and judged afterwards
		MinVersion:         tls.VersionTLS10,
		CipherSuites:       offer.ciphers,
		CurvePreferences:   offer.curves,
		VerifyConnection: func(cs tls.ConnectionState) error {
			v.state = cs
			if cs.Version < tls.VersionTLS12 || offer.isProbe {
				return errSeenEnough
			}
			return nil
		},
		GetClientCertificate: func(request *tls.CertificateRequestInfo) (*tls.Certificate, error) {
			v.asked, v.clientCAs = true, request.AcceptableCAs
			return cmp.Or(opts.own, new(tls.Certificate)), nil
		},
	})
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(timeout)) // a closed connection fails the handshake too
	err = conn.Handshake()
	if err == nil && v.asked && opts.own != nil && v.state.Version == tls.VersionTLS13 {
		_ = conn.SetDeadline(time.Now().Add(waitForRefusal))
		if _, err = conn.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, io.EOF) {
			err = nil
		}
	}
	opErr, isNetwork := errors.AsType[*net.OpError](err)
	// Only a server that wants our certificate has an excuse. Any other may be unable to sign.
	alerted := v.asked && isNetwork && opErr.Op == "remote error"
	hungUp := v.asked && opts.own != nil && (isNetwork && !opErr.Timeout() || errors.Is(err, io.EOF))
	if alerted || hungUp {
		v.refusal, err = err, nil
	}
	return v, err
}

// describe lists what the handshake has shown besides the chain.
func (v visit) describe(out io.Writer) {
	fmt.Fprintln(out, "version: ", tls.VersionName(v.state.Version))
	if v.asked && len(v.clientCAs) == 0 {
		fmt.Fprintln(out, "takes:    client certificates, and names no CA for them")
	}
	for _, der := range v.clientCAs {
		var (
			parts pkix.RDNSequence
			name  pkix.Name
		)
		if _, err := asn1.Unmarshal(der, &parts); err != nil {
			fmt.Fprintln(out, "takes:    client certificates from a CA whose name cannot be read")
			continue
		}
		name.FillFromRDNSequence(&parts)
		fmt.Fprintln(out, "takes:    client certificates from", fault.Name(name))
	}
}

// note says what the server made of our side.
func (v visit) note(out io.Writer, own *tls.Certificate) {
	switch {
	case own == nil && v.refusal != nil:
		fmt.Fprintf(out, "note:     the server ended the handshake (%v); "+
			"what follows is about its certificate, and does not show that it holds the key\n", v.refusal)
	case own != nil && !v.asked:
		fmt.Fprintln(out, "note:     the server did not ask for a client certificate, so ours was not sent")
	case own != nil && v.refusal == nil:
		fmt.Fprintln(out, "note:     the server asked for a client certificate, and took ours")
	}
	if v.asked && own == nil {
		fmt.Fprintln(out, "note:     the server asked for a client certificate; give -cert and -key to try yours")
	}
}

// ownRefused is the server's refusal of the certificate that we gave.
func (v visit) ownRefused(own *tls.Certificate) error {
	if own == nil || v.refusal == nil {
		return nil
	}
	err := fmt.Errorf("the server asked for a client certificate, and refused ours (%w)", v.refusal)
	if !lacksClientAuth(own.Leaf) || blamesIssuerOrDates(v.refusal) {
		return err
	}
	return fmt.Errorf("%w; ours does not list clientAuth in its extended key usage: if the server needs no certificate, send none; "+
		"if it does, get one with clientAuth", err)
}

// blamesIssuerOrDates reads a TLS alert, which crypto/tls gives no type of its own.
func blamesIssuerOrDates(alert error) bool {
	return slices.ContainsFunc([]string{"unknown certificate authority", "expired certificate", "revoked certificate"},
		func(text string) bool { return strings.HasSuffix(alert.Error(), text) })
}
