package sipgotrust

import (
	"strconv"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// Each step is "connection status method cseq vias", for a response that we receive, or
// with "sent" after it, for one that we send. Both a and A have proved a.test.
func TestWhatResponsesTeachOfADialog(t *testing.T) {
	const made = "a 200 INVITE 1 3, "
	for _, tt := range []struct{ name, steps, want string }{
		{"a call", made, "confirmed a"},
		{"trying", "a 100 INVITE 1 1", ""},
		{"ringing", "a 180 INVITE 1 1", "brief a"},
		{"ringing, and then a stranger", "a 180 INVITE 1 1, b 180 INVITE 1 1", "brief a"},
		{"busy", "a 180 INVITE 1 1, a 486 INVITE 1 1", ""},
		{"no dialog's method", "a 200 OPTIONS 1 1", ""},
		{"the BYE of none", "a 200 BYE 1 1", ""},
		{"a BYE that is challenged", made + "a 407 BYE 2 1", "confirmed a"},
		{"a BYE that comes too late", made + "a 481 BYE 2 1", "brief a"},
		{"the same domain again", made + "A 200 INVITE 2 3", "confirmed A"},
		{"the same response, as far from the caller", made + "b 200 INVITE 1 3", "confirmed a"},
		{"another response, nearer to it", made + "b 200 INVITE 2 1", "confirmed a"},
		{"a spiral", made + "b 200 INVITE 1 1", "confirmed a by b.test"},
		{"which does not move", made + "b 200 INVITE 1 1, A 200 INVITE 2 3", "confirmed a by b.test"},
		{"a stranger who imitates one", "a 200 INVITE 1 3 sent, b 200 INVITE 1 1 sent", "confirmed a"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			a := bareAgent(t)
			conns := map[string]*conn{"a": a.pipe("a.test"), "A": a.pipe("other.test", "a.test"), "b": a.pipe("b.test")}
			for step := range strings.SplitSeq(strings.TrimSuffix(tt.steps, ", "), ", ") {
				f := strings.Fields(step)
				way, tags := received, "|From: <sip:us.test>;tag=1|To: <sip:a.test>;tag=2"
				if len(f) > 5 {
					way, tags = sent, "|From: <sip:a.test>;tag=2|To: <sip:us.test>;tag=1"
				}
				vias := strings.Repeat("|Via: SIP/2.0/TLS v.test", testpki.Must(strconv.Atoi(f[4])))
				a.noteResponse(message[*sip.Response]("SIP/2.0 "+f[1]+" X|Call-ID: x|CSeq: "+f[3]+" "+f[2]+tags+vias), conns[f[0]], way, "")
			}
			const bye = "BYE sip:a.test SIP/2.0|From: <sip:us.test>;tag=1|To: <sip:a.test>;tag=2|Call-ID: "
			got := ""
			if l, ok := a.dialogs.find(message[*sip.Request](bye + "x")); ok {
				assert.Equal(t, "a.test", l.domain)
				for name, c := range conns {
					if c.id == l.conn {
						got = []string{"brief ", "confirmed "}[Dialogs(a)] + name
					}
				}
				if l.spiral {
					got += " by " + l.inner
				}
			}
			assert.Equal(t, tt.want, got)
			_, ok := a.dialogs.find(message[*sip.Request](bye + "y"))
			assert.False(t, ok, "another call with the same tags")
		})
	}
}

func TestResponsesThatLackAHeaderTeachNothing(t *testing.T) {
	a := bareAgent(t)
	for _, headers := range []string{"", "|CSeq: 1 INVITE|To: <sip:b.test>;tag=2", "|CSeq: 1 INVITE|From: <sip:a.test>", "|CSeq: 1 INVITE|From: <sip:a.test>|To: <sip:b.test>"} {
		a.noteResponse(message[*sip.Response]("SIP/2.0 200 OK"+headers), a.pipe(), received, "")
	}
	assert.Zero(t, Dialogs(a))
}

func TestFirstDomainOfAConnectionThatWeDialled(t *testing.T) {
	c := bareAgent(t).pipe("a.test", "b.test")
	c.dialled = &siptrust.Target{Domain: "b.test"}
	assert.Equal(t, "b.test", firstDomain(c, "c.test"))
}
