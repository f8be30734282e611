// Package loopback runs both ends of a TLS handshake over TCP on 127.0.0.1, for
// tests and examples.
package loopback

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"sync"
	"time"
)

const timeout = 30 * time.Second

// An End is what one side saw of a handshake.
type End struct {
	State tls.ConnectionState
	Err   error
}

// Connect returns the two ends of a new TCP connection. Both time out, so that
// a fault cannot hang the caller.
func Connect() (client, server net.Conn, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	if client, err = net.DialTimeout("tcp", listener.Addr().String(), timeout); err != nil {
		return nil, nil, err
	}
	if server, err = listener.Accept(); err != nil {
		_ = client.Close()
		return nil, nil, err
	}
	// Deadlines can fail only on a closed connection.
	_ = client.SetDeadline(time.Now().Add(timeout))
	_ = server.SetDeadline(time.Now().Add(timeout))
	return client, server, nil
}

// Handshake connects a client to a server. The server then sends one byte, so
// that a TLS 1.3 client receives its session ticket, or learns of a refusal.
func Handshake(clientConfig, serverConfig *tls.Config) (client, server End) {
	clientConn, serverConn, err := Connect()
	if err != nil {
		return End{Err: err}, End{Err: err}
	}
	defer clientConn.Close()
	defer serverConn.Close()
	return HandshakeOn(tls.Client(clientConn, clientConfig), tls.Server(serverConn, serverConfig))
}

// HandshakeOn is [Handshake] on a connection that the caller made, and closes.
func HandshakeOn(clientConn, serverConn *tls.Conn) (client, server End) {
	var wg sync.WaitGroup
	wg.Go(func() {
		if server.Err = serverConn.Handshake(); server.Err == nil {
			_, server.Err = serverConn.Write([]byte{0})
		} else if tcp, ok := serverConn.NetConn().(*net.TCPConn); ok {
			_ = tcp.CloseWrite() // not every failure sends an alert
		}
		server.State = serverConn.ConnectionState()
	})
	if client.Err = clientConn.Handshake(); client.Err == nil {
		_, client.Err = io.ReadFull(clientConn, make([]byte, 1))
	}
	client.State = clientConn.ConnectionState()
	wg.Wait()
	return client, server
}

// Has returns an error unless the host has a loopback address. Linux has all of 127.0.0.0/8, but
// macOS has only 127.0.0.1, and a container may lack ::1.
func Has(address string) error {
	listener, err := net.Listen("tcp", net.JoinHostPort(address, "0"))
	if err != nil {
		return fmt.Errorf("loopback lacks the address %s: %w", address, err)
	}
	return listener.Close()
}
