package crlfetch

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

// These addresses are only judged. None is dialled.
func TestWhichAddressesArePublic(t *testing.T) {
	for _, tt := range []struct {
		name, address string
		allowed       bool
	}{
		{"public IPv4", "11.0.0.1:80", true},
		{"public IPv6", "[2a00::1]:80", true},
		{"public IPv4, mapped", "[::ffff:11.0.0.1]:80", true},
		{"public IPv4 behind NAT64", "[64:ff9b::11.0.0.1]:80", true},

		{"another port", "11.0.0.1:8080", false},
		{"no address", "ca.example.com:80", false},
		{"loopback", "127.0.0.1:80", false},
		{"IPv6 loopback", "[::1]:80", false},
		{"unspecified", "0.0.0.0:80", false},
		{"this network", "0.1.2.3:80", false},
		{"private", "10.0.0.1:80", false},
		{"private, mapped", "[::ffff:10.0.0.1]:80", false},
		{"private, behind NAT64", "[64:ff9b::10.0.0.1]:80", false},
		{"private, in 6to4", "[2002:a00:1::1]:80", false},
		{"a local NAT64 prefix", "[64:ff9b:1::1]:80", false},
		{"Teredo", "[2001::1]:80", false},
		{"unique local", "[fd00::1]:80", false},
		{"site-local", "[fec0::1]:80", false},
		{"link-local", "169.254.0.1:80", false},
		{"IPv6 link-local", "[fe80::1%eth0]:80", false},
		{"carrier-grade NAT", "100.64.0.1:80", false},
		{"protocol assignments", "192.0.0.1:80", false},
		{"documentation", "192.0.2.1:80", false},
		{"documentation, second range", "198.51.100.1:80", false},
		{"documentation, third range", "203.0.113.1:80", false},
		{"IPv6 documentation", "[2001:db8::1]:80", false},
		{"benchmarking", "198.18.0.1:80", false},
		{"multicast", "224.0.0.1:80", false},
		{"reserved", "240.0.0.1:80", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			err := checkPublic(tt.address)
			if tt.allowed {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, "set crlfetch.Config.Client")
			}
		})
	}
}
