package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// fetchChain returns what a server presents when asked for domain or, if that
// is empty, for the host of its address. It sends no data on the connection.
func fetchChain(address, domain string, notes io.Writer) ([]*x509.Certificate, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("-connect needs HOST:PORT, such as sip.example.com:5061: %w", err)
	}
	var chain []*x509.Certificate
	conn, err := tls.DialWithDialer(&net.Dialer{Timeout: 10 * time.Second}, "tcp", address, &tls.Config{
		ServerName:         domain,
		InsecureSkipVerify: true, //nolint:gosec // the chain is only fetched here, and judged afterwards
		VerifyConnection: func(cs tls.ConnectionState) error {
			chain = cs.PeerCertificates
			return nil
		},
	})
	if err == nil {
		_ = conn.Close() // we have what we came for
		return chain, nil
	}
	// A TLS 1.2 server that demands a client certificate shows its own first.
	if alert, ok := errors.AsType[*net.OpError](err); ok && alert.Op == "remote error" && len(chain) > 0 {
		fmt.Fprintf(notes, "note:     the server ended the handshake (%v), perhaps for want of a client certificate; "+
			"what follows is about its certificate, and does not show that it holds the key\n", alert.Err)
		return chain, nil
	}
	return nil, fmt.Errorf("no TLS handshake with %s: %w", address, err)
}
