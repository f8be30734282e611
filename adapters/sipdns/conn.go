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
	ctx   context.Context // which has the resolver's deadline
	cache *cache
	bytes.Reader
}

func (c *cacheConn) Write(framed []byte) (int, error) {
	var query dns.Msg
	if len(framed) < 2 || query.Unpack(framed[2:]) != nil || len(query.Question) != 1 {
		return 0, errors.New("sipdns: package net did not write one whole query")
	}
	q := question{dns.CanonicalName(query.Question[0].Name), query.Question[0].Qtype}
	failed, _ := c.ctx.Value(failuresKey{}).(*failures)
	if err := failed.get(q); err != nil {
		return 0, err
	}
	packed, err := c.cache.get(c.ctx, q)
	if err != nil {
		if c.ctx.Err() == nil {
			failed.put(q, err)
		}
		return 0, err
	}
	answer := binary.BigEndian.AppendUint16(make([]byte, 0, 2+len(packed)), uint16(len(packed))) //nolint:gosec // pack bounds it
	c.Reset(append(binary.BigEndian.AppendUint16(answer, query.Id), packed[2:]...))
	return len(framed), nil
}

func (*cacheConn) Close() error                     { return nil }
func (*cacheConn) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (*cacheConn) RemoteAddr() net.Addr             { return new(net.TCPAddr) }
func (*cacheConn) SetDeadline(time.Time) error      { return nil }
func (*cacheConn) SetReadDeadline(time.Time) error  { return nil }
func (*cacheConn) SetWriteDeadline(time.Time) error { return nil }

// failures are the questions that have failed within one lookup. Package net asks
// each again, twice for every server in resolv.conf, though we have tried them all.
type failures struct {
	mu   sync.Mutex
	errs map[question]error
}

type failuresKey struct{}

func withFailures(ctx context.Context) context.Context {
	return context.WithValue(ctx, failuresKey{}, &failures{errs: map[question]error{}})
}

// get and put take nil: package net hides the values of a caller who has left.
func (f *failures) get(q question) error {
	if f == nil {
		return nil
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.errs[q]
}

func (f *failures) put(q question, err error) {
	if f != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.errs[q] = err
	}
}
