//go:build linux

package storm

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"net"
	"net/textproto"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// A phone is one TLS connection with SIP written by hand. It has to cost far less
// than the registrar does, or the benchmark would measure the phones.
type phone struct {
	net.Conn
	number  int
	answers *textproto.Reader
}

// connect returns a phone that has registered before the context's deadline.
func (r *registrar) connect(ctx context.Context, number int) (*phone, error) {
	// Each has its own address. One address has too few ports for a storm's retries.
	own := net.IPv4(127, 1, byte(number>>8), byte(number))
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: own}, Control: choosePortLate}
	socket, err := dialer.DialContext(ctx, "tcp", r.Address)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(socket, r.trust)
	p := &phone{conn, number, textproto.NewReader(bufio.NewReader(conn))}
	deadline, _ := ctx.Deadline()
	if err := p.registerBy(deadline); err != nil {
		_ = socket.Close()
		return nil, err
	}
	return p, nil
}

// choosePortLate leaves a socket's port to connect. A port that bind has chosen is
// lost to every other program's connections, whatever their address.
func choosePortLate(_, _ string, socket syscall.RawConn) (err error) {
	const ipBindAddressNoPort = 24 // see ip(7)
	set := func(fd uintptr) { err = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, ipBindAddressNoPort, 1) }
	if err := socket.Control(set); err != nil {
		return err
	}
	return err
}

func (p *phone) registerBy(deadline time.Time) error {
	if err := p.SetDeadline(deadline); err != nil {
		return err
	}
	if err := p.sendRegister(1); err != nil {
		return err
	}
	if _, err := p.readAnswer(); err != nil {
		return err
	}
	return p.SetDeadline(time.Time{})
}

func (p *phone) sendRegister(cseq int) error {
	_, err := fmt.Fprintf(p, "REGISTER sips:%[1]s SIP/2.0\r\n"+
		"Via: SIP/2.0/TLS %[2]s;branch=z9hG4bK-%[5]s\r\n"+
		"Max-Forwards: 70\r\n"+
		"From: <sips:%[3]d@%[1]s>;tag=%[3]d\r\n"+
		"To: <sips:%[3]d@%[1]s>\r\n"+
		"Call-ID: %[3]d\r\n"+
		"CSeq: %[4]d REGISTER\r\n"+
		"Contact: <sips:%[3]d@%[2]s>\r\n"+
		"Content-Length: 0\r\n\r\n",
		domain, p.LocalAddr(), p.number, cseq, rand.Text())
	return err
}

// readAnswer reads a 200, and returns its CSeq.
func (p *phone) readAnswer() (cseq int, err error) {
	status, err := p.answers.ReadLine()
	if err != nil {
		return 0, err
	}
	if status != "SIP/2.0 200 OK" {
		return 0, fmt.Errorf("the registrar answered %q", status)
	}
	headers, err := p.answers.ReadMIMEHeader()
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSuffix(headers.Get("CSeq"), " REGISTER"))
}
