package siptrust_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
	"github.com/siptrust/siptrust/internal/testbed/verdict"
)

func TestCheckAnswer(t *testing.T) {
	require.NoError(t, siptrust.CheckAnswer(sdpOf(c4+audio+video+c6), sdpOf(c6+audio+c4+video)))
	require.NoError(t, siptrust.CheckAnswer(sdpOf(c4), sdpOf(c6)))

	err := siptrust.CheckAnswer(sdpOf(c4+audio+video+c6), sdpOf(c4+audio+video))
	verdict.Require(t, err, siptrust.ErrAnswerMismatch, `stream 2 ("video") was offered as IP6 and answered as IP4`)
	assert.Equal(t, &siptrust.AnswerError{Index: 1, Media: "video", Offer: siptrust.IP6, Answer: siptrust.IP4}, err)

	verdict.Require(t, siptrust.CheckAnswer(sdpOf(c4+audio+video), sdpOf(c4+audio), siptrust.ExceptRejected), siptrust.ErrAnswerMismatch, `stream 2 ("video")`)
	verdict.Require(t, siptrust.CheckAnswer(sdpOf(c4), sdpOf(c4+audio)), siptrust.ErrAnswerMismatch, `stream 1 ("audio")`)
	require.ErrorIs(t, siptrust.CheckAnswer(sdpOf(c4), sdpOf(c4), 8), siptrust.ErrConfig)
	require.NoError(t, siptrust.CheckAnswer(sdpOf(c6+ufrag+audio+video), sdpOf(c4+audio+ufrag+"m=video 0"), siptrust.ExceptICE|siptrust.ExceptRejected))
}

func TestExceptions(t *testing.T) {
	const (
		off  = "m=audio 0 RTP/AVP 0|"
		alt4 = "a=altc:1 IP4 192.0.2.1 5000|"
	)
	for _, tt := range []struct {
		name, offer, answer string
		want                siptrust.Exception // the only one that lets it pass
	}{
		{"ICE on both sides", c6 + ufrag + audio, c4 + audio + ufrag, siptrust.ExceptICE},
		{"ICE in the offer", c6 + ufrag + audio, c4 + audio, 0},
		{"ICE in the answer", c6 + audio, c4 + ufrag + audio, 0},
		{"ICE in another stream", c6 + ufrag + audio + video, c4 + audio + video + ufrag, 0},
		{"ICE with no c=", c6 + ufrag + audio, ufrag + audio, 0},
		{"ICE with no c= in the offer", ufrag + audio, c4 + ufrag + audio, 0},
		{"altc beside a rewritten stream", c6 + audio + alt4 + video + "a=altc:1 IP6 2001:db8::2 4002", c4 + audio + video + c6, 0},
		{"ICE given up", c6 + ufrag + audio, c4 + ufrag + audio + "a=ice-mismatch", 0},
		{"altc", c6 + audio + alt4 + "a=altc:2 IP6 2001:DB8:0::1 4000/4001", c4 + audio, siptrust.ExceptAltc},
		{"altc of the same type only", c6 + audio + "a=altc:1 IP6 2001:db8::1 4000", c4 + audio, 0},
		{"altc behind a new address", c6 + audio + alt4 + "a=altc:2 IP6 2001:db8::2 4000", c4 + audio, 0},
		{"altc behind a new port", c6 + audio + alt4 + "a=altc:2 IP6 2001:db8::1 4444", c4 + audio, 0},
		{"altc in the session, or broken", c6 + alt4 + audio + "a=altc:1 IP4|a=altc:1 IP4 192.0.2.1 x", c4 + audio, 0},
		{"altc in the answer", c6 + audio, c4 + audio + alt4, 0},
		{"rejected", c6 + audio, c4 + off, siptrust.ExceptRejected},
		{"rejected with no c=", c6 + audio, off, siptrust.ExceptRejected},
		{"disabled in the offer", c6 + off, c4 + audio, siptrust.ExceptRejected},
		{"bundle-only", c6 + off + "a=bundle-only", c4 + off + "a=bundle-only", 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var refusal *siptrust.AnswerError
			require.ErrorAs(t, siptrust.CheckAnswer(sdpOf(tt.offer), sdpOf(tt.answer)), &refusal)
			assert.Equal(t, tt.want, refusal.Exception)
			for _, e := range of(siptrust.ExceptICE, siptrust.ExceptAltc, siptrust.ExceptRejected) {
				if err := siptrust.CheckAnswer(sdpOf(tt.offer), sdpOf(tt.answer), e); e == tt.want {
					require.NoError(t, err)
					require.ErrorContains(t, refusal, e.String()+" would accept it")
				} else {
					require.ErrorIs(t, err, siptrust.ErrAnswerMismatch)
				}
			}
		})
	}
}

func TestAnswerAddr(t *testing.T) {
	for _, tt := range []struct{ name, offered, own, want string }{
		{"the offer's type", "IP6 2001:db8::9", "192.0.2.1 2001:db8::1 2001:db8::2", "2001:db8::1"},
		{"mapped is IPv4", "IP4 host.example", "2001:db8::1 0.0.0.0 ::ffff:192.0.2.1", "192.0.2.1"},
		{"no such type", "IP4 192.0.2.9", "2001:db8::1", ""},
		{"only narrower addresses", "IP6 2001:db8::9", "::1 fe80::1 ::", ""},
		{"the same scope first", "IP6 fe80::9", "2001:db8::1 fe80::1%eth0", "fe80::1"},
		{"then a wider one", "IP4 127.0.0.1", "192.0.2.1", "192.0.2.1"},
		{"public before private", "IP6 2001:db8::9", "fd00::1 2001:db8::1", "2001:db8::1"},
		{"private behind NAT", "IP4 192.0.2.9", "127.0.0.1 10.0.0.1", "10.0.0.1"},
		{"not the Docker bridge", "IP4 192.168.1.50", "172.17.0.1 192.168.2.1 192.168.1.10", "192.168.1.10"},
		{"8 bits of a private address", "IP4 10.200.0.1", "172.17.0.1 10.0.0.1", "10.0.0.1"},
		{"fewer show nothing", "IP4 192.168.1.50", "10.0.0.1 172.17.0.1", "10.0.0.1"},
		{"bits past /24 do not count", "IP4 10.0.0.50", "10.0.0.200 10.0.0.51", "10.0.0.200"},
		{"24 bits of a global address", "IP4 192.0.2.9", "198.51.100.1 192.0.2.200", "192.0.2.200"},
		{"not 23", "IP4 192.0.2.9", "198.51.100.1 192.0.3.1", "198.51.100.1"},
		{"48 bits of IPv6", "IP6 2001:db8:2::9", "2001:db8:ff::1 2001:db8:2:8000::1", "2001:db8:2:8000::1"},
		{"not 47", "IP6 2001:db8:2::9", "2001:db8:ff::1 2001:db8:3::1", "2001:db8:ff::1"},
		{"bits past /64 do not count", "IP6 2001:db8::9", "2001:db8:0:1::9 2001:db8::8000:0:0:1 2001:db8::8", "2001:db8::8000:0:0:1"},
		{"a carrier's NAT is private", "IP4 192.0.2.9", "100.127.0.1 100.128.0.1", "100.128.0.1"},
		{"no loopback for a name", "IP6 hold.invalid", "192.0.2.1 ::1 fe80::1", ""},
	} {
		t.Run(tt.name, func(t *testing.T) {
			own := of(netip.Addr{})
			for addr := range strings.FieldsSeq(tt.own) {
				own = append(own, ip(addr))
			}
			got, err := testpki.Must(siptrust.Streams(sdpOf(audio + "c=IN " + tt.offered)))[0].AnswerAddr(own...)
			if tt.want == "" {
				require.ErrorIs(t, err, siptrust.ErrNeedsMediaRelay)
			} else {
				require.NoError(t, err)
				assert.Equal(t, ip(tt.want), got)
			}
		})
	}
	_, err := siptrust.Stream{}.AnswerAddr(v4)
	require.ErrorIs(t, err, siptrust.ErrMalformedSDP)
}
