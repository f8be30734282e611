package siptrust_test

import (
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/stretchr/testify/assert"
)

func TestEqualAOR(t *testing.T) {
	const alice = "sip:alice@example.com"
	for _, same := range of(alice, `"A" <sips:alice@EXAMPLE.com.;transport=tcp>;tag=1`, "sip:%61lice@example.com") {
		assert.True(t, siptrust.EqualAOR(alice, same), same)
	}
	for _, other := range of("sip:Alice@example.com", "sip:bob@example.com", "sip:alice@example.net", "sip:alice@example.com:5060",
		`"sip:alice@example.com" <sip:bob@example.com>`, "sip:alice;x@example.com") {
		assert.False(t, siptrust.EqualAOR(alice, other), other)
	}
	for _, invalid := range of("", "alice", "alice@example.com", "sip:example.com", "sip:alice:pw@example.com", "sip:%zz@example.com") {
		assert.False(t, siptrust.EqualAOR(invalid, invalid), invalid)
	}
}

func TestStringClaim(t *testing.T) {
	claims := siptrust.Claims{Raw: []byte(`{"sip_uri": "sip:a@example.com", "n": 1}`)}
	assert.Equal(t, "sip:a@example.com", claims.StringClaim("sip_uri"))
	assert.Empty(t, claims.StringClaim("SIP_URI")+claims.StringClaim("n")+siptrust.Claims{}.StringClaim("n"))
}
