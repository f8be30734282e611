package syntax

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/fault"
)

var plainURI = regexp.MustCompile(`^(?:[sS][iI][pP][sS]?:(?:[^\x00-\x20\x7f<>"@]+@)?([\w.-]+)(?:[;?][^\x00-\x20\x7f<>"@,#]*)?|([\w.-]+))$`)

// plainHost is the twin of the fast paths in Parse, for URIs and bare hosts
// with an ASCII name and no port. It reports false for any other input.
func plainHost(aus string) (string, bool) {
	m := plainURI.FindStringSubmatch(aus)
	if m == nil || strings.Contains(aus, "://") {
		return "", false
	}
	h, err := parseName(m[1] + m[2])
	return h.Text, err == nil
}

func FuzzParse(f *testing.F) {
	for _, aus := range []string{"example.com", "Example.COM.", "sips:alice@a.example;transport=tcp", "SIP:a?b@c.example?x", "sip:*.a.example",
		"<sip:[2001:db8::1]:5061>", "sip:bücher.example", "127.1", "sip://a.example"} {
		f.Add(aus)
	}
	f.Fuzz(func(t *testing.T, aus string) {
		var u URI
		err := u.Parse(aus)
		if want, ok := plainHost(aus); ok && len(aus) <= fault.MaxValueSize {
			require.NoError(t, err)
			require.Equal(t, want, u.Host.Text)
		}
		if err == nil && !u.Host.Addr.IsValid() {
			slow, err := parseName(u.Host.Text)
			require.NoError(t, err, "the slow path accepts it too")
			require.Equal(t, u.Host, slow)
		}
		if n := CanonicalNameLength(aus); n > 0 && n == len(aus) {
			require.Equal(t, aus, u.Host.Text, "a name that needs no change gets none")
		}
	})
}
