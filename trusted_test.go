package siptrust

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTrustedServers(t *testing.T) {
	trusted, err := NewTrustedServers(" https://AS.example.com\n", "https://idp.example:8443/tenant/A?x=1", "https://[2001:db8::1]:443/")
	require.NoError(t, err)
	for _, server := range of("https://as.example.com", "HTTPS://as.EXAMPLE.com:443/", "https://as.example.com:",
		"https://IDP.example:8443/tenant/A?x=1", "https://[2001:DB8::1]") {
		assert.NoError(t, trusted.Check(server), server)
	}
	for _, server := range of("", "as.example.com", "http://as.example.com", "https://as.example.com:8443",
		"https://as.example.com/x", "https://as.example.com//", "https://as.example.com?x", "https://as.example.com#x",
		"https://as.example.com.evil.example", "https://as.example.com@evil.example", "https://u@as.example.com",
		`https://as.example.com\.evil.example`, "https://a\u017f.example.com", "https://as.example.com\n",
		"https://idp.example/tenant/A?x=1", "https://idp.example:8443/tenant/a?x=1", "https://idp.example:8443/tenant%2FA?x=1",
		"https://idp.example:8443/tenant/A", "https://idp.example:8443/tenant/A/../B?x=1") {
		assert.ErrorIs(t, trusted.Check(server), ErrUntrustedAuthzServer, server)
	}
	require.ErrorIs(t, TrustedServers{}.Check(as), ErrUntrustedAuthzServer)
}

func TestNewTrustedServersRefuses(t *testing.T) {
	for server, says := range map[string]string{
		"":                               "empty",
		"http://as.example.com":          "not an https URL",
		"https:as.example.com":           "not an https URL",
		"https://:443":                   "not an https URL",
		"https://as.example.com:x":       "not an https URL",
		"https://u:hunter2@as.example":   "user info",
		"https://as.example.com/#x":      `"#"`,
		"https://bücher.example":         "cannot contain",
		"https://%E2%84%AAelvin.example": "escapes",
	} {
		_, err := NewTrustedServers(as, server)
		requireVerdict(t, err, ErrConfig, says)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
