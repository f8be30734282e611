package sipdns

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/miekg/dns"
)

// A cacheConn is what a net.Resolver takes for a TCP connection to its server.
// The resolver writes one whole query, reads the answer, and closes.
type cacheConn struct {
	ctx   context.Context // package net's, whose deadline is the timeout in resolv.conf
	cache *cache
	bytes.Reader
}

// Over TCP, each message comes after two bytes of length, and begins with two of its id.
const lengthSize, idSize = 2, 2

func (c *cacheConn) Write(framed []byte) (int, error) {
	var query dns.Msg
	if len(framed) < lengthSize || query.Unpack(framed[lengthSize:]) != nil || len(query.Question) != 1 {
		return 0, errors.New("sipdns: package net did not write one whole query")
	}
	q := question{dns.CanonicalName(query.Question[0].Name), query.Question[0].Qtype}
	packed, err := c.answer(q)
	if err != nil {
		return 0, err
	}
	reply := make([]byte, 0, lengthSize+len(packed))
	reply = binary.BigEndian.AppendUint16(reply, uint16(len(packed))) //nolint:gosec // pack bounds it
	reply = binary.BigEndian.AppendUint16(reply, query.Id)
	c.Reset(append(reply, packed[idSize:]...))
	return len(framed), nil
}

func (c *cacheConn) answer(q question) ([]byte, error) {
	l := lookupOf(c.ctx)
	if err := l.failureOf(q); err != nil {
		return nil, err
	}
	a, err := c.cache.start(c.ctx, q)
	if err != nil {
		return nil, err
	}
	// The timeout in resolv.conf is meant for one server, and we go through all of them. So the
	// wait is bounded by the caller's context, and not by package net's.
	a, err = c.cache.wait(l.ctx, q, a, l.hasRecords)
	if err != nil {
		l.noteFailure(q, err)
		return nil, err
	}
	if a.found {
		l.found.Do(func() { close(l.hasRecords) })
	}
	return a.packed, nil
}

func (*cacheConn) Close() error                     { return nil }
func (*cacheConn) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (*cacheConn) RemoteAddr() net.Addr             { return new(net.TCPAddr) }
func (*cacheConn) SetDeadline(time.Time) error      { return nil }
func (*cacheConn) SetReadDeadline(time.Time) error  { return nil }
func (*cacheConn) SetWriteDeadline(time.Time) error { return nil }

// A lookup is what the questions of one call of package net have in common.
type lookup struct {
	ctx context.Context // bounds the wait for each answer

	found      sync.Once
	hasRecords chan struct{} // closed once one of its questions has found some

	// Package net asks a question that has failed again, twice for each server in resolv.conf. We
	// have tried them all by then.
	mu       sync.Mutex // guards failures
	failures map[question]error
}

type lookupKey struct{}

func newLookup(wait context.Context) *lookup {
	return &lookup{ctx: wait, hasRecords: make(chan struct{}), failures: map[question]error{}}
}

func withLookup(ctx context.Context, l *lookup) context.Context {
	return context.WithValue(ctx, lookupKey{}, l)
}

func lookupOf(ctx context.Context) *lookup {
	if l, ok := ctx.Value(lookupKey{}).(*lookup); ok {
		return l
	}
	// Package net hides the values of a caller who has left, though others may share its lookup.
	return newLookup(context.Background())
}

func (l *lookup) failureOf(q question) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failures[q]
}

func (l *lookup) noteFailure(q question, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failures[q] = err
}
