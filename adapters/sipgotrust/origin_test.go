package sipgotrust_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// newWebServer is a web server for b.test and c.test. It passes on each upgrade that it is
// asked for, and answers one SIP request on those that it accepts.
func newWebServer(t *testing.T, accepts func(*http.Request) bool) (port uint16, upgrades <-chan *http.Request) {
	asked := make(chan *http.Request, 10)
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r
		if !accepts(r) {
			http.Error(w, "no", http.StatusForbidden)
			return
		}
		conn, _, _, err := ws.UpgradeHTTP(r, w)
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close()
		text, _ := wsutil.ReadClientText(conn) // or it does not parse
		if msg, err := sip.ParseMessage(text); assert.NoError(t, err) {
			assert.NoError(t, wsutil.WriteServerText(conn, []byte(sip.NewResponseFromRequest(msg.(*sip.Request), 200, "OK", nil).String())))
		}
	}))
	web.TLS = certFor("b.test", "c.test").Config()
	web.StartTLS()
	t.Cleanup(web.Close)
	return netip.MustParseAddrPort(web.Listener.Addr().String()).Port(), asked
}

func TestUpgradeHasTheOriginOfItsHost(t *testing.T) {
	t.Parallel()
	port, upgrades := newWebServer(t, func(r *http.Request) bool { return r.Header.Get("Origin") != "" })
	require.NoError(t, clientOf(t, "WSS", endless, port).ping(t, "WSS"))
	upgrade := take(t, upgrades)
	assert.Equal(t, fmt.Sprint("b.test:", port), upgrade.Host)
	assert.Equal(t, of("https://"+upgrade.Host), upgrade.Header.Values("Origin"))
	assert.Equal(t, "/", upgrade.RequestURI)
}
