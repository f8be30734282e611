// Handshake runs mutual TLS between two SIP domains on loopback, and then sets
// siptrust's verdicts on some certificates beside those of Go's default check.
// It needs no arguments or files, and it can be copied into another module.
package main

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/textproto"
	"os"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/siptrusttest"
)

func main() {
	if err := run(os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer) error {
	ca := siptrusttest.NewCA("Throwaway CA")
	policy := siptrust.Policy{Roots: ca.Pool(), Cache: siptrust.NewChainCache(100)}
	if err := call(out, ca, policy); err != nil {
		return err
	}
	return compare(out, ca, policy)
}

// call has a.example send an OPTIONS to b.example.
func call(out io.Writer, ca *siptrusttest.CA, policy siptrust.Policy) error {
	const aus = "sips:b.example"
	clientConfig, err := policy.ClientConfig(aus, showing(ca.Issue("URI:sip:a.example")))
	if err != nil {
		return err
	}
	allowed, err := siptrust.AllowDomains("a.example")
	if err != nil {
		return err
	}
	serverConfig, err := policy.ServerConfig(allowed, showing(ca.Issue("URI:sip:b.example")))
	if err != nil {
		return err
	}

	client, server, err := connect(clientConfig, serverConfig)
	if err != nil {
		return err
	}
	defer client.Close()
	defer server.Close()
	if err := errors.Join(handshake(client, server)); err != nil {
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
func compare(out io.Writer, ca *siptrusttest.CA, policy siptrust.Policy) error {
	const domain = "sip.example.com"
	ours, err := policy.ClientConfig(domain, nil)
	if err != nil {
		return err
	}
	defaults := &tls.Config{RootCAs: policy.Roots, ServerName: domain}

	fmt.Fprintln(out, "\nServers that claim to be", domain)
	for _, server := range []struct {
		about string
		cert  tls.Certificate
	}{
		{"a SIP domain certificate", ca.Issue("URI:sip:" + domain)},
		{"a wildcard", ca.Issue("DNS:*.example.com")},
		{"another SIP domain on that host", ca.Issue("URI:sip:example.net", "DNS:"+domain)},
		{"a user of the domain", ca.Issue("URI:sip:alice@" + domain)},
		{"an unknown CA", siptrusttest.NewCA("Another CA").Issue("DNS:" + domain)},
	} {
		byGo, err := verdict(defaults, server.cert)
		if err != nil {
			return err
		}
		byUs, err := verdict(ours, server.cert)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "\n  %s\n    Go:       %s\n    siptrust: %s\n", server.about, byGo, byUs)
	}
	return nil
}

// verdict is what a client with that config makes of a server with that certificate.
func verdict(config *tls.Config, cert tls.Certificate) (string, error) {
	client, server, err := connect(config, showing(cert))
	if err != nil {
		return "", err
	}
	defer client.Close()
	defer server.Close()
	if refusal, _ := handshake(client, server); refusal != nil {
		return "refused: " + strings.TrimPrefix(refusal.Error(), "siptrust: "), nil
	}
	return "accepted", nil
}

func showing(cert tls.Certificate) *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{cert}}
}

// connect returns the two ends of a new connection on loopback.
func connect(clientConfig, serverConfig *tls.Config) (client, server *tls.Conn, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	dialled, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		return nil, nil, err
	}
	accepted, err := listener.Accept()
	if err != nil {
		return nil, nil, errors.Join(err, dialled.Close())
	}

	// crypto/tls would wait for a silent peer for ever.
	deadline := time.Now().Add(30 * time.Second)
	if err := errors.Join(dialled.SetDeadline(deadline), accepted.SetDeadline(deadline)); err != nil {
		return nil, nil, errors.Join(err, dialled.Close(), accepted.Close())
	}
	return tls.Client(dialled, clientConfig), tls.Server(accepted, serverConfig), nil
}

// handshake runs both ends at once.
func handshake(client, server *tls.Conn) (clientErr, serverErr error) {
	served := make(chan error, 1)
	go func() { served <- server.Handshake() }()
	clientErr = client.Handshake()
	return clientErr, <-served
}
