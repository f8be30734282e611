package bridge

import (
	"io"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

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
