package recipes_test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// startSubscriber has baresip watch a URI's presence, through an outbound proxy on TLS.
func startSubscriber(t *testing.T, proxyPort uint16, watched string) {
	t.Helper()
	path, err := exec.LookPath("baresip")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("needs baresip (Debian: baresip-core)")
	}
	require.NoError(t, err)
	sink := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0")) // for any DNS query
	t.Cleanup(func() { _ = sink.Close() })

	dir := t.TempDir()
	for name, text := range map[string]string{
		"ca.pem": string(publicCA.ChainPEM()),
		"config": fmt.Sprintf("module_path /usr/lib/baresip/modules\nsip_listen 127.0.0.1:0\nsip_cafile %s\nnet_interface 127.0.0.1\ndns_server %v\n"+
			"module_tmp account.so\nmodule_app contact.so\nmodule_app presence.so\n", filepath.Join(dir, "ca.pem"), sink.LocalAddr()),
		"accounts": fmt.Sprintf("<sip:alice@127.0.0.1;transport=tls>;regint=0;outbound=\"sip:127.0.0.1:%d;transport=tls\"\n", proxyPort),
		"contacts": "<" + watched + ">;presence=p2p\n",
	} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	var output bytes.Buffer
	cmd := exec.Command(path, "-4", "-f", dir)
	cmd.Stdout, cmd.Stderr = &output, &output
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_, _ = cmd.Process.Kill(), cmd.Wait() // which reports the signal
		if t.Failed() {
			t.Log(&output)
		}
	})
}

func TestBaresipSubscribesThroughTheProxy(t *testing.T) {
	site := newProxySite(t, patience)
	notifier := site.newEnd(t, tls4, false)
	startSubscriber(t, site.tlsPort, fmt.Sprintf("sip:user@v4.test:%d;transport=tls", notifier.port))
	subscribe := notifier.expectRequest(sip.SUBSCRIBE)

	notify := func(cseq uint32, state string) {
		req := notifier.newRequest(sip.NOTIFY, subscribe.Contact().Address.String(), "callee", subscribe.From().Params.GetOr("tag", ""),
			headerValues(subscribe, "Record-Route")...)
		*req.CallID(), req.CSeq().SeqNo = *subscribe.CallID(), cseq
		req.AppendHeader(sip.NewHeader("Event", "presence"))
		req.AppendHeader(sip.NewHeader("Subscription-State", state))
		notifier.send(req)
		notifier.expectResponse(200) // which only baresip can have sent
	}
	notify(1, "active;expires=600") // before the 200
	notifier.answer(subscribe, 200)
	for cseq := uint32(2); cseq < 10; cseq++ {
		notify(cseq, "active;expires=600")
	}
	notify(10, "terminated;reason=noresource")
}
