package sipgotrust

import (
	"io"
	"testing"
	"time"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

func TestFailedTargetIsForgiven(t *testing.T) {
	a := &Agent{failed: newRecent[siptrust.Target, time.Time](2)}
	a.failed.put(siptrust.Target{}, time.Now().Add(-failedFor))
	assert.False(t, a.hasFailed(siptrust.Target{}))
}

func TestOnlyOneClosedIdleConnectionIsExcused(t *testing.T) {
	a := bareAgent(t)
	p, r := &plan{agent: a}, route{conn: a.pipe()}
	require.NoError(t, r.conn.Close())
	for i := range 20 {
		p.failed(r, io.EOF)
		assert.Equal(t, i > 0, a.hasFailed(r.target))
	}
	assert.Len(t, p.failures, 8)
}

func TestPinnedRequestGoesOnOnlyIfItsConnectionClosed(t *testing.T) {
	a := bareAgent(t)
	closed := a.pipe()
	require.NoError(t, closed.Close())
	for c, goesOn := range map[*conn]bool{nil: false, a.pipe(): false, closed: true} {
		p := &plan{agent: a, hop: hop{uri: "sip:b.test"}}
		p.failed(route{conn: c, pinned: true}, io.EOF)
		assert.Equal(t, goesOn, p.hop.uri != "")
	}
}

func TestDialogsConnectionNeedsNoNextHop(t *testing.T) {
	a := bareAgent(t)
	const dialog = "|Via: SIP/2.0/TLS a.test|From: <sip:a.test>;tag=1|To: <sip:b.test>;tag=2|Call-ID: x|CSeq: 1 INVITE"
	a.noteResponse(message[*sip.Response]("SIP/2.0 200 OK"+dialog), a.pipe(), received, "")
	for uri, want := range map[string]error{"tel:1": nil, "sip:b.test;transport=quic": sip.ErrTransportNotSuported} {
		_, err := a.planFor(message[*sip.Request]("INFO " + uri + " SIP/2.0" + dialog))
		require.ErrorIs(t, err, want)
	}
}
