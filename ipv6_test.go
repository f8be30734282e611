package siptrust_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/siptrust/siptrust"
	"github.com/stretchr/testify/assert"
)

var (
	ip     = netip.MustParseAddr
	v4, v6 = ip("192.0.2.1"), ip("2001:db8::1")
)

func TestNames(t *testing.T) {
	assert.Equal(t, "UDP SCTP none IP6 AddrType(3) ExceptAltc Exception(0) SDPFaultKind(0)",
		fmt.Sprint(siptrust.UDP, siptrust.SCTP, siptrust.AddrType(0), siptrust.IP6, siptrust.AddrType(3), siptrust.ExceptAltc, siptrust.Exception(0), siptrust.SDPFaultKind(0)))
}
