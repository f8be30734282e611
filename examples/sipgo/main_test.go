package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

// A wire holds the messages that one node has read.
type wire struct {
	mu       sync.Mutex
	streams  map[string]*sip.ParserStream
	messages []arrival
}

type arrival struct {
	sip.Message
	at sip.TransportReadProps
}

func (w *wire) tap(at sip.TransportReadProps, data []byte) ([]byte, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.streams == nil {
		w.streams = map[string]*sip.ParserStream{}
	}
	key := fmt.Sprint(at)
	if w.streams[key] == nil {
		w.streams[key] = sip.NewParser().NewSIPStream()
	}
	// A message that does not parse is missing from what the tests compare.
	_ = w.streams[key].ParseSIPStream(data, func(msg sip.Message) { w.messages = append(w.messages, arrival{msg, at}) })
	return data, nil
}

// read returns the messages, with their methods or "status method".
func (w *wire) read() (messages []arrival, names []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, m := range w.messages {
		name := m.CSeq().MethodName.String()
		if res, ok := m.Message.(*sip.Response); ok {
			if res.IsProvisional() {
				continue
			}
			name = fmt.Sprint(res.StatusCode, " ", name)
		} else if req := m.Message.(*sip.Request); req.IsAck() && len(req.GetHeaders("Via")) == 1 && req.GetHeader("Proxy-Authorization") == nil {
			continue // for the 407: its place among the others is not fixed
		}
		messages, names = append(messages, m), append(names, name)
	}
	return messages, names
}

func TestCall(t *testing.T) {
	if listener, err := net.Listen("tcp", "[::1]:0"); err == nil {
		require.NoError(t, listener.Close())
	} else if os.Getenv("CI") == "" {
		t.Skip("no IPv6 on loopback:", err)
	}
	wires := map[string]*wire{"phone": {}, "proxy": {}, "callee": {}, "gateway": {}}
	options := map[string][]sipgo.UserAgentOption{}
	for name, w := range wires {
		options[name] = append(options[name], sipgo.WithUserAgentTransportLayerOptions(sip.WithTransportLayerReadFilter(w.tap)))
	}
	require.NoError(t, run(io.Discard, options))

	phone, names := wires["phone"].read()
	require.Equal(t, []string{"401 REGISTER", "200 REGISTER", "407 INVITE", "200 INVITE", "BYE", "407 OPTIONS", "200 OPTIONS"}, names)
	proxy, names := wires["proxy"].read()
	require.Equal(t, []string{"REGISTER", "REGISTER", "INVITE", "INVITE", "200 INVITE", "ACK", "BYE", "200 BYE", "OPTIONS", "OPTIONS", "200 OPTIONS"},
		names[:min(len(names), 11)]) // the gateway may have answered twice
	callee, names := wires["callee"].read()
	require.Equal(t, []string{"INVITE", "ACK", "200 BYE"}, names)

	gateway, names := wires["gateway"].read()
	require.Equal(t, []string{"OPTIONS"}, slices.Compact(names)) // UDP repeats itself on a slow machine

	for _, m := range phone {
		assert.Regexp(t, `^TLS 127\.0\.0\.1:`, fmt.Sprint(m.at.Transport, " ", m.at.RemoteAddr))
	}
	for _, m := range callee {
		assert.Regexp(t, `^TLS \[::1\]:`, fmt.Sprint(m.at.Transport, " ", m.at.RemoteAddr))
		assert.NotContains(t, m.String(), "Bearer")
		assert.Empty(t, values(m, "Route"))
	}

	assert.Regexp(t, `^Bearer realm="a.test", scope="register", authz_server="https://127.0.0.1:\d+"$`, values(phone[0], "WWW-Authenticate")[0])
	assert.Empty(t, values(proxy[0], "Authorization"))
	credentials, err := siptrust.ParseCredentials(values(proxy[1], "Authorization")[0])
	require.NoError(t, err)
	assert.Len(t, strings.Split(credentials.Token, "."), 5, "an encrypted JWT")

	recorded := []string{"<sips:a.test;transport=tcp;lr>"} // one name for both families
	assert.Equal(t, recorded, values(callee[0], "Record-Route"))
	assert.Equal(t, recorded, values(phone[3], "Record-Route"))
	assert.Equal(t, recorded, values(proxy[5], "Route"), "of the ACK")
	assert.Equal(t, recorded, values(proxy[6], "Route"), "of the BYE")
	assert.Equal(t, values(proxy[3], "Proxy-Authorization"), values(proxy[5], "Proxy-Authorization"), "the ACK has the INVITE's token")
	assert.Contains(t, string(phone[3].Body()), "c=IN IP4 192.0.2.7\r\n")

	// The proxy sends from the UDP port that it listens on, and gives its name for it.
	port := gateway[0].at.RemoteAddr.(*net.UDPAddr).Port
	assert.Equal(t, fmt.Sprint("a.test:", port), gateway[0].Via().SentBy())
	assert.Equal(t, fmt.Sprintf("<sip:a.test:%d;transport=udp;lr>", port), values(gateway[0], "Record-Route")[0])
	assert.NotContains(t, gateway[0].String(), "Bearer")
}
