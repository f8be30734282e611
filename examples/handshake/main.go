// Handshake runs mutual TLS between two SIP domains on loopback, and then sets
// siptrust's verdicts on some certificates beside those of Go's default check.
// It needs no arguments or files.
package main

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"net/textproto"
	"os"
	"strings"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/loopback"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer) error {
	ca := testpki.NewRoot("Throwaway CA")
	policy := siptrust.Policy{Roots: ca.Pool(), Cache: siptrust.NewChainCache(100)}
	if err := call(out, ca, policy); err != nil {
		return err
	}
	return compare(out, ca, policy)
}

// call has a.example send an OPTIONS to b.example.
func call(out io.Writer, ca *testpki.Cert, policy siptrust.Policy) error {
	const aus = "sips:b.example"
	clientConfig, err := policy.ClientConfig(aus, ca.Leaf("URI:sip:a.example").Config())
	if err != nil {
		return err
	}
	allowed, err := siptrust.AllowDomains("a.example")
	if err != nil {
		return err
	}
	serverConfig, err := policy.ServerConfig(allowed, ca.Leaf("URI:sip:b.example").Config())
	if err != nil {
		return err
	}

	clientConn, serverConn, err := loopback.Connect()
	if err != nil {
		return err
	}
	client, server := tls.Client(clientConn, clientConfig), tls.Server(serverConn, serverConfig)
	defer client.Close()
	defer server.Close()
	served := make(chan error, 1)
	go func() { served <- server.Handshake() }()
	if err := errors.Join(client.Handshake(), <-served); err != nil {
		return err
	}

	// Only now has each side proved that it holds its key.
	callee, err := policy.AuthenticateServer(client.ConnectionState(), aus)
	if err != nil {
		return err
	}
	caller, err := policy.AuthenticateClient(server.ConnectionState())
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "Mutual %s on loopback\n", tls.VersionName(client.ConnectionState().Version))
	fmt.Fprintln(out, "  the client authenticated", callee.Identities)
	fmt.Fprintln(out, "  the server authenticated", caller.Identities)

	request, err := exchange(client, server, "OPTIONS "+aus+" SIP/2.0", "Max-Forwards: 70", "To: <"+aus+">")
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "  the server received", request)
	response, err := exchange(server, client, "SIP/2.0 200 OK", "To: <"+aus+">;tag=2")
	if err != nil {
		return err
	}
	fmt.Fprintln(out, "  the client received", response)
	return nil
}

// exchange sends one message, and returns the start line that arrived.
func exchange(from io.Writer, to io.Reader, lines ...string) (string, error) {
	lines = append(lines, "Via: SIP/2.0/TLS a.example;branch=z9hG4bK1", "From: <sips:a.example>;tag=1",
		"Call-ID: 1@a.example", "CSeq: 1 OPTIONS", "Content-Length: 0", "", "")
	if _, err := io.WriteString(from, strings.Join(lines, "\r\n")); err != nil {
		return "", err
	}
	reader := textproto.NewReader(bufio.NewReader(to))
	start, err := reader.ReadLine()
	if err != nil {
		return "", err
	}
	_, err = reader.ReadMIMEHeader()
	return start, err
}

// compare connects twice to a server with each certificate.
func compare(out io.Writer, ca *testpki.Cert, policy siptrust.Policy) error {
	const domain = "sip.example.com"
	ours, err := policy.ClientConfig(domain, nil)
	if err != nil {
		return err
	}
	defaults := &tls.Config{RootCAs: policy.Roots, ServerName: domain}

	fmt.Fprintln(out, "\nServers that claim to be", domain)
	for _, server := range []struct {
		about string
		cert  *testpki.Cert
	}{
		{"a SIP domain certificate", ca.Leaf("URI:sip:" + domain)},
		{"a wildcard", ca.Leaf("DNS:*.example.com")},
		{"another SIP domain on that host", ca.Leaf("URI:sip:example.net", "DNS:"+domain)},
		{"a user of the domain", ca.Leaf("URI:sip:alice@" + domain)},
		{"a certificate for email", ca.Issue(testpki.Spec{
			Names: []string{"DNS:" + domain}, Usage: []x509.ExtKeyUsage{x509.ExtKeyUsageEmailProtection}})},
		{"an unknown CA", testpki.NewRoot("Another CA").Leaf("DNS:" + domain)},
	} {
		fmt.Fprintf(out, "\n  %s\n    Go:       %s\n    siptrust: %s\n",
			server.about, verdict(defaults, server.cert), verdict(ours, server.cert))
	}
	return nil
}

func verdict(config *tls.Config, server *testpki.Cert) string {
	if client, _ := loopback.Handshake(config, server.Config()); client.Err != nil {
		return "refused: " + strings.TrimPrefix(client.Err.Error(), "siptrust: ")
	}
	return "accepted"
}
