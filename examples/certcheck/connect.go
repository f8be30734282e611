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
	v, err := handshake(opts, raw, address, nil)
	if err != nil && v.state.Version == 0 && !errors.Is(err, os.ErrDeadlineExceeded) {
		v.state = offerOldCiphers(opts, address)
		if v.state.Version >= tls.VersionTLS12 && slices.Contains(oldCiphers(), v.state.CipherSuite) {
			return visit{}, fmt.Errorf("%s speaks only old TLS ciphers, such as %s, which Go refuses; enable ECDHE with AES-GCM on it",
				address, tls.CipherSuiteName(v.state.CipherSuite))
		}
	}
	switch {
	case v.state.Version != 0 && v.state.Version < tls.VersionTLS12:
		return visit{}, fmt.Errorf("%s speaks only old TLS (%s), which Go refuses; enable TLS 1.2 on it", address, tls.VersionName(v.state.Version))
	case err != nil:
		return visit{}, fmt.Errorf("no TLS handshake with %s: %w", address, err)
	}
	return v, nil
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

var errOldTLS = errors.New("the server chose old TLS")

// handshake closes raw. It offers old versions only to learn of them.
func handshake(opts options, raw net.Conn, address string, ciphers []uint16) (v visit, err error) {
	host, _, _ := net.SplitHostPort(address) // it has been dialled
	conn := tls.Client(raw, &tls.Config{
		ServerName:         cmp.Or(opts.domain, host),
		InsecureSkipVerify: true, //nolint:gosec // the chain is only fetched here, and judged afterwards
		MinVersion:         tls.VersionTLS10,
		CipherSuites:       ciphers,
		VerifyConnection: func(cs tls.ConnectionState) error {
			v.state = cs
			if cs.Version < tls.VersionTLS12 || ciphers != nil {
				return errOldTLS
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

// offerOldCiphers returns what a server chooses from those that Go does not offer.
func offerOldCiphers(opts options, address string) tls.ConnectionState {
	raw, err := opts.dial(address)
	if err != nil {
		return tls.ConnectionState{}
	}
	v, _ := handshake(opts, raw, address, oldCiphers()) // which is never finished
	return v.state
}

func oldCiphers() (ids []uint16) {
	for _, suite := range tls.InsecureCipherSuites() {
		ids = append(ids, suite.ID)
	}
	return ids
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
	return fmt.Errorf("the server asked for a client certificate, and refused ours (%w)", v.refusal)
}
