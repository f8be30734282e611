package accesstoken

import (
	"crypto/tls"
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

// watch returns the request to send, and a function to call with its outcome.
//
// The request after a time-out has Close set, so that its connection takes no
// more while those under way can finish. That works through any RoundTripper
// that ends in an http.Transport. x/net's http2.Transport gives such a request a
// new connection instead, so one that times out twice running is closed.
func (s *silence) watch(request *http.Request) (_ *http.Request, finish func(timedOut, callerLeft bool)) {
	var used, usedSuspect atomic.Pointer[tls.Conn]
	request = request.WithContext(httptrace.WithClientTrace(request.Context(), &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			conn, _ := info.Conn.(*tls.Conn)
			used.Store(conn)
			usedSuspect.Store(s.suspect.Load())
		}}))
	request.Close = s.timedOut.Swap(false)

	return request, func(timedOut, callerLeft bool) {
		conn := used.Load()
		if !timedOut {
			s.suspect.CompareAndSwap(conn, nil)
			return
		}
		s.timedOut.Store(true)
		// Neither an impatient caller nor a connection that is already retired cuts off the others.
		if conn != nil && !callerLeft && !request.Close && s.suspect.Swap(conn) == conn && usedSuspect.Load() == conn {
			_ = conn.NetConn().Close() // below TLS, whose farewell could block
		}
	}
}
