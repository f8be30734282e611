package syntax

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// URLs that count as one must lead net/http to the same place.
func FuzzTrustedServers(f *testing.F) {
	f.Add("HTTPS://AS.example.com:443")
	f.Add("https://[::1]:8443/a%2Fb?c/d")
	f.Add("https://a@b:/?#")
	f.Fuzz(func(t *testing.T, server string) {
		key, err := CanonicalURL(server)
		if err != nil {
			return
		}
		place := func(server string) string {
			u := testpki.Must(url.Parse(server))
			require.Nil(t, u.User)
			port := u.Port()
			if port == "" {
				port = "443"
			}
			return strings.Join([]string{u.Scheme, strings.ToLower(u.Hostname()), port, u.RequestURI()}, " ")
		}
		require.Equal(t, place(server), place("https://"+key))
	})
}

// Only a URL that is compared is held to RFC 3986's characters.
func TestURLsThatAreOnlyFetched(t *testing.T) {
	for _, location := range []string{"https://as.example/a|b", "https://as.example/é", "https://bücher.example/", "https://as.example/#"} {
		_, err := ParseHTTPS(location)
		require.NoError(t, err)
		_, err = CanonicalURL(location)
		require.ErrorContains(t, err, "cannot contain")
	}
	_, err := ParseHTTPS("https://as.example/#keys")
	require.ErrorContains(t, err, "fragment")
}
