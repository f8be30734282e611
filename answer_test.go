package siptrust

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestCheckAnswer(t *testing.T) {
	require.NoError(t, CheckAnswer(sdpOf(c4+audio+video+c6), sdpOf(c6+audio+c4+video)))
	require.NoError(t, CheckAnswer(sdpOf(c4), sdpOf(c6)))

	err := CheckAnswer(sdpOf(c4+audio+video+c6), sdpOf(c4+audio+video))
	requireVerdict(t, err, ErrAnswerMismatch, `stream 2 ("video") was offered as IP6 and answered as IP4`)
	assert.Equal(t, &AnswerError{Index: 1, Media: "video", Offer: IP6, Answer: IP4}, err)

	requireVerdict(t, CheckAnswer(sdpOf(c4+audio+video), sdpOf(c4+audio), ExceptRejected), ErrAnswerMismatch, `stream 2 ("video")`)
	requireVerdict(t, CheckAnswer(sdpOf(c4), sdpOf(c4+audio)), ErrAnswerMismatch, `stream 1 ("audio")`)
	require.ErrorIs(t, CheckAnswer(sdpOf(c4), sdpOf(c4), 8), ErrConfig)
	require.NoError(t, CheckAnswer(sdpOf(c6+ufrag+audio+video), sdpOf(c4+audio+ufrag+"m=video 0"), ExceptICE|ExceptRejected))
}

func TestExceptions(t *testing.T) {
	const (
		off  = "m=audio 0 RTP/AVP 0|"
		alt4 = "a=altc:1 IP4 192.0.2.1 5000|"
	)
	for _, tt := range []struct {
		name, offer, answer string
		want                Exception // the only one that lets it pass
	}{
		{"ICE on both sides", c6 + ufrag + audio, c4 + audio + ufrag, ExceptICE},
		{"ICE in the offer", c6 + ufrag + audio, c4 + audio, 0},
		{"ICE in the answer", c6 + audio, c4 + ufrag + audio, 0},
		{"ICE in another stream", c6 + ufrag + audio + video, c4 + audio + video + ufrag, 0},
		{"ICE with no c=", c6 + ufrag + audio, ufrag + audio, 0},
		{"altc beside a rewritten stream", c6 + audio + alt4 + video + "a=altc:1 IP6 2001:db8::2 4002", c4 + audio + video + c6, 0},
		{"ICE given up", c6 + ufrag + audio, c4 + ufrag + audio + "a=ice-mismatch", 0},
		{"altc", c6 + audio + alt4 + "a=altc:2 IP6 2001:DB8:0::1 4000/4001", c4 + audio, ExceptAltc},
		{"altc of the same type only", c6 + audio + "a=altc:1 IP6 2001:db8::1 4000", c4 + audio, 0},
		{"altc behind a new address", c6 + audio + alt4 + "a=altc:2 IP6 2001:db8::2 4000", c4 + audio, 0},
		{"altc behind a new port", c6 + audio + alt4 + "a=altc:2 IP6 2001:db8::1 4444", c4 + audio, 0},
		{"altc in the session, or broken", c6 + alt4 + audio + "a=altc:1 IP4|a=altc:1 IP4 192.0.2.1 x", c4 + audio, 0},
		{"altc in the answer", c6 + audio, c4 + audio + alt4, 0},
		{"rejected", c6 + audio, c4 + off, ExceptRejected},
		{"rejected with no c=", c6 + audio, off, ExceptRejected},
		{"disabled in the offer", c6 + off, c4 + audio, ExceptRejected},
		{"bundle-only", c6 + off + "a=bundle-only", c4 + off + "a=bundle-only", 0},
	} {
		t.Run(tt.name, func(t *testing.T) {
			var refusal *AnswerError
			require.ErrorAs(t, CheckAnswer(sdpOf(tt.offer), sdpOf(tt.answer)), &refusal)
			assert.Equal(t, tt.want, refusal.Exception)
			for _, e := range of(ExceptICE, ExceptAltc, ExceptRejected) {
				if err := CheckAnswer(sdpOf(tt.offer), sdpOf(tt.answer), e); e == tt.want {
					require.NoError(t, err)
					require.ErrorContains(t, refusal, e.String()+" would accept it")
				} else {
					require.ErrorIs(t, err, ErrAnswerMismatch)
				}
			}
		})
	}
}
