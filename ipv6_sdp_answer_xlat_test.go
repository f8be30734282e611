package siptrust_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// 464XLAT gives a phone an address in 192.0.0.0/29, which leads nowhere from outside (RFC 7335).
func TestAnswerAddrTakesATranslatorsAddressForPrivate(t *testing.T) {
	stream := testpki.Must(siptrust.Streams(sdpOf(audio + "c=IN IP4 203.0.113.9")))[0]
	const public = "198.51.100.1"
	for first, want := range map[string]string{
		"192.0.0.4":        public,
		"::ffff:192.0.0.4": public,
		"192.0.0.1":        public,
		"192.0.0.7":        public,
		"192.0.0.9":        "192.0.0.9", // past the block
	} {
		assert.Equal(t, ip(want), testpki.Must(stream.AnswerAddr(ip(first), ip(public))), first)
	}
	assert.Equal(t, ip("192.0.0.4"), testpki.Must(stream.AnswerAddr(ip("192.0.0.4"))), "it serves where there is no other")
}
