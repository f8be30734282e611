package accesstoken

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
)

// silence gets requests off an HTTP/2 connection that has gone silent. net/http
// cancels a stream that times out, and goes on using its connection.
type silence struct {
	timedOut atomic.Bool              // since the last request began
	suspect  atomic.Pointer[tls.Conn] // a request timed out on it, and none has been answered since
}

// An outcome is what the end of a request shows of its connection.
type outcome uint8

const (
	answered       outcome = iota // or it failed in a way that net/http notices
	cancelled                     // by the caller, which shows nothing
	callerTimedOut                // at the caller's deadline, which may be a short one
	timedOut                      // at ours
)

func outcomeOf(caller, request context.Context, err error) outcome {
	netErr, isNetwork := errors.AsType[net.Error](err)
	switch {
	case err == nil:
		return answered
	case errors.Is(request.Err(), context.Canceled):
		return cancelled
	case caller.Err() != nil:
		return callerTimedOut
	case request.Err() != nil, isNetwork && netErr.Timeout():
		return timedOut
	}
	return answered
}

// watch returns the request to send, and a function to call with its outcome.
//
// The request after a time-out has Close set. Its connection then takes no more
// requests, while those under way can finish. That works through any RoundTripper
// that ends in an http.Transport. x/net's http2.Transport gives such a request a
// new connection instead, so a connection that times out twice running is closed.
func (s *silence) watch(request *http.Request) (_ *http.Request, finish func(outcome)) {
	var used, suspectAtStart atomic.Pointer[tls.Conn]
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		conn, _ := info.Conn.(*tls.Conn)
		used.Store(conn)
		suspectAtStart.Store(s.suspect.Load())
	}}
	request = request.WithContext(httptrace.WithClientTrace(request.Context(), trace))
	request.Close = s.timedOut.Swap(false)

	return request, func(result outcome) {
		conn := used.Load()
		switch result {
		case answered:
			s.suspect.CompareAndSwap(conn, nil)
			return
		case cancelled:
			return
		}
		s.timedOut.Store(true)

		// Neither an impatient caller nor a connection that is already retired cuts off the others.
		if conn == nil || result == callerTimedOut || request.Close {
			return
		}
		isStillSuspect := s.suspect.Swap(conn) == conn
		if isStillSuspect && suspectAtStart.Load() == conn {
			_ = conn.NetConn().Close() // below TLS, whose farewell could block
		}
	}
}
