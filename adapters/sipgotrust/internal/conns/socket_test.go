package conns_test

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/conns"
)

type embeds struct{ net.Conn }

type hasRaw struct {
	net.Conn
	raw net.Conn
}

func (h hasRaw) Raw() net.Conn { return h.raw }

func TestUnwrap(t *testing.T) {
	inner, _ := net.Pipe()
	for _, tt := range []struct {
		name          string
		wrapper, want net.Conn
	}{
		{"TLS", tls.Client(inner, nil), inner},
		{"a Raw method", hasRaw{raw: inner}, inner},
		{"an embedded Conn", embeds{inner}, inner},
		{"the same, by pointer", &embeds{inner}, inner},
		{"an embedded nil", embeds{}, nil},
		{"a nil pointer on the way", struct{ *embeds }{}, nil},
		{"no wrapper", inner, nil},
		{"nil", nil, nil},
	} {
		assert.True(t, tt.want == conns.Unwrap(tt.wrapper), tt.name)
	}
}
