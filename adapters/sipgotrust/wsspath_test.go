package sipgotrust_test

import (
	"net/http"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
)

func upgradingOn(paths map[string]string) func(*sipgotrust.Config) {
	return func(c *sipgotrust.Config) { c.WSSPath = func(domain string) string { return paths[domain] } }
}

func TestWSSPath(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ name, path, want string }{
		{"a path", "/ws", "/ws"},
		{"none is the root", "", "/"},
		{"a query is kept", "/ws?tenant=a&v=2", "/ws?tenant=a&v=2"},
		{"an escape is kept", "/a%2Fb", "/a%2Fb"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			port, upgrades := newWebServer(t, func(*http.Request) bool { return true })
			client := newNode(t, nil, newDirectory().ranked("b.test", "WSS", port).use, upgradingOn(map[string]string{"b.test": tt.path}))
			require.NoError(t, client.ping(t, "WSS"))
			assert.Equal(t, tt.want, take(t, upgrades).RequestURI)
		})
	}
}

func TestWSSPathThatCouldAddAHeaderIsRefused(t *testing.T) {
	t.Parallel()
	for _, path := range of("/ws HTTP/1.1\r\nCookie: a", "/ws\nCookie: a", "/ws\r", "/ws?a=\r\nCookie: a", "/a b", "/ws\x00") {
		port, upgrades := newWebServer(t, func(*http.Request) bool { return false })
		client := newNode(t, nil, newDirectory().ranked("b.test", "WSS", port).use, upgradingOn(map[string]string{"b.test": path}))
		err := client.ping(t, "WSS")
		require.ErrorIs(t, err, siptrust.ErrConfig, "%q", path)
		require.ErrorContains(t, err, "WSSPath")
		assert.Empty(t, upgrades)
	}
}

// One certificate proves both domains, but each has its own service behind the web server.
func TestDomainsWithDifferentPathsShareNoConnection(t *testing.T) {
	t.Parallel()
	server := newNode(t, certFor("b.test", "c.test")).serve("WSS")
	dns := newDirectory().ranked("b.test", "WSS", server.port()).ranked("c.test", "WSS", server.port())
	client := newNode(t, nil, dns.use, upgradingOn(map[string]string{"b.test": "/b", "c.test": "/c"}))
	for _, uri := range of("sips:b.test", "sips:c.test", "sips:b.test", "sips:c.test") {
		require.NoError(t, client.within(t, patience, request(sip.OPTIONS, uri, "WSS")))
	}
	assert.Equal(t, 2, server.count())
}
