package bridge

import (
	"crypto/tls"
	"io"
	"net"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

type atAnotherListener struct{ net.Conn }

func (atAnotherListener) LocalAddr() net.Addr { return new(net.TCPAddr) }

// A message gets a peer only if we can tell that our connection is the one in sipgo's pool.
func TestWhichPooledConnectionIsClaimed(t *testing.T) {
	inRig(t, func(r *rig) {
		c, finished := r.external()
		external := r.link(c)
		delivering := func() *link {
			l := r.link(r.accepted("b.test"))
			l.delivering.Store(true)
			return l
		}
		ours, foreign, removed, reading := delivering(), delivering(), delivering(), r.link(r.accepted("b.test"))
		foreign.bridge = testpki.Must(New(Config{}))
		r.bridge.sources.remove(removed)

		opaque, _ := net.Pipe()
		elsewhere := tls.Server(atAnotherListener{r.pipeTo(tls.Client, "b.test")}, r.configOf("us.test"))
		require.NoError(r, elsewhere.Handshake())
		defer elsewhere.Close()

		for _, tt := range []struct {
			name         string
			pooled       net.Conn
			listed, want *link
		}{
			{"ours", ours, nil, ours},
			{"ours, in a wrapper", pipe{ours}, nil, ours},
			{"ours, but it is reading", reading, nil, nil},
			{"ours, but gone from the table", removed, nil, nil},
			{"another Agent's", foreign, nil, nil},
			{"out of sight", opaque, ours, ours},
			{"out of sight, while ours is reading", opaque, reading, nil},
			{"external", finished, external, external},
			{"external, and not in the table", finished, nil, nil},
			{"whose key is not proved yet", tls.Server(opaque, new(tls.Config)), external, nil},
			{"from another listener", elsewhere, external, nil},
			{"not ours, though ours has its address", finished, ours, nil},
		} {
			pool := r.bridge.pool(siptrust.TLS)
			pool.Add(tt.name, &sip.TCPConnection{Conn: tt.pooled})
			assert.Same(r, tt.want, r.bridge.claim(tt.listed, siptrust.TLS, tt.name), tt.name)
			_, takesAnswers := pool.Get(tt.name).(answerEntry)
			assert.Equal(r, tt.want != nil, takesAnswers, tt.name)
		}
		assert.Nil(r, r.bridge.claim(ours, siptrust.TLS, "not in the pool"))
	})
}

func TestConnectionDeliversOnlyBetweenReads(t *testing.T) {
	inRig(t, func(r *rig) {
		l := r.link(r.accepted("b.test"))
		go func() {
			_, _ = r.peer.Write([]byte("x"))
			_, _ = r.peer.NetConn().Write([]byte("which is not TLS"))
		}()
		_, err := l.Read(make([]byte, 1))
		require.NoError(r, err)
		assert.True(r, l.delivering.Load())

		_, err = l.Read(make([]byte, 1))
		assert.Equal(r, io.EOF, err, "sipgo would log any other error")
		assert.False(r, l.delivering.Load())
		assert.ErrorAs(r, l.conn.Cause(), new(tls.RecordHeaderError))
	})
}

func TestRportIsFilledOnlyWhereSipgoWouldPadIt(t *testing.T) {
	const padded = "192.0.2.1:005061"
	for _, tt := range []struct{ name, source, params, want string }{
		{"it is asked for", padded, ";rport", ";rport=5061;received=192.0.2.1"},
		{"IPv6", "[2001:db8::1]:05061", ";rport", ";rport=5061;received=2001:db8::1"},
		{"it is not asked for", padded, "", ""},
		{"it has a value", padded, ";rport=7", ";rport=7"},
		{"the port is not padded", shared, ";rport", ";rport"},
	} {
		req := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0|Via: SIP/2.0/TLS a.test" + tt.params)
		req.SetSource(tt.source)
		fillRport(req)
		assert.Equal(t, "SIP/2.0/TLS a.test"+tt.want, req.Via().Value(), tt.name)
	}

	noVia := message[*sip.Request]("OPTIONS sip:b.test SIP/2.0")
	noVia.SetSource(padded)
	fillRport(noVia)
	assert.NotContains(t, noVia.String(), "rport")
}
