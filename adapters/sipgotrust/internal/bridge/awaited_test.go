package bridge

import (
	"io"
	"testing"
	"testing/synctest"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

func TestWhoMayAnswerASecureRequest(t *testing.T) {
	inRig(t, func(r *rig) {
		asked, sameDomain, stranger := r.dialled(), r.accepted("b.test"), r.accepted("c.test")
		sameDomain.Shut(io.EOF) // just after its response
		for _, tt := range []struct {
			name    string
			domain  string
			carrier *conns.Conn
			counts  bool
		}{
			{"the connection that it took", "b.test", asked, true},
			{"another to the same domain", "b.test", sameDomain, true},
			{"another domain", "b.test", stranger, false},
			{"a clear transport", "b.test", nil, false},
			{"an anonymous peer's connection", "", asked, true},
			{"any other, for an anonymous peer", "", sameDomain, false},
		} {
			res := message[*sip.Response]("SIP/2.0 302 Moved|Via: SIP/2.0/TLS us.test;branch=z9hG4bK1|CSeq: 1 INVITE")
			key := testpki.Must(sip.ClientTxKeyMake(res))
			table, outgoing := new(awaitedTable), &Outgoing{way: Way{Conn: asked, Domain: tt.domain}}
			require.True(r, table.add(key, outgoing))
			require.False(r, table.add(key, new(Outgoing)))

			table.screen(res, tt.carrier)
			assert.Equal(r, tt.counts, key == testpki.Must(sip.ClientTxKeyMake(res)), tt.name)
			assert.Equal(r, tt.counts, outgoing.AnsweredOn() != nil, tt.name)
		}
	})
}

// A later sipgo may give a response to its transaction before our hook has seen it.
func TestResponseThatTheHookHasNotPassedDoesNotCount(t *testing.T) {
	inRig(t, func(r *rig) {
		conn := r.dialled()
		r.link(conn).attach(siptrust.TLS, io.Discard)
		invite := message[*sip.Request]("INVITE sips:b.test SIP/2.0|Via: SIP/2.0/TLS us.test:5061;branch=z9hG4bK1|CSeq: 1 INVITE" +
			"|From: <sip:us.test>;tag=1|To: <sip:b.test>|Call-ID: x")
		outgoing := testpki.Must(r.bridge.Prepare(r.Context(), invite, Way{Conn: conn, Target: conn.Target(), Domain: "b.test"}))
		repeats := 0
		outgoing.OnRepeat(func(*sip.Response) { repeats++ })
		require.NoError(r, outgoing.Write(nil))

		// deliver does the work of sipgo's own handler.
		deliver := func(status int, hookFirst bool) *sip.Response {
			res := sip.NewResponseFromRequest(invite, status, "X", nil)
			res.SetDestination("") // as the parser leaves it
			if hookFirst {
				r.bridge.awaited.screen(res, conn)
			}
			go outgoing.Tx.Receive(res)
			synctest.Wait()
			return res
		}
		deliver(183, false)
		require.ErrorContains(r, outgoing.CheckScreened(<-outgoing.Tx.Responses()), "may be a stranger's")
		passed := deliver(200, true)
		require.NoError(r, outgoing.CheckScreened(<-outgoing.Tx.Responses()))
		assert.Empty(r, passed.MessageData.Destination(), "the caller sees no mark")

		deliver(200, false)
		assert.Zero(r, repeats)
		deliver(200, true)
		assert.Equal(r, 1, repeats)
		outgoing.End()
	})
}
