package interop

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testauth"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

const baresipConfig = `module_path /usr/lib/baresip/modules
sip_listen 127.0.0.1:0
sip_cafile %s
net_interface 127.0.0.1
dns_server 127.0.0.1:%d
audio_source ausine,440
audio_player aufile,%s
ausrc_srate 48000
ausrc_channels 2
module g711.so
module ausine.so
module aufile.so
module_tmp account.so
module_app menu.so
`

const offer = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio %d RTP/AVP 0\r\n"

func TestBaresipIsCalledBackOnItsConnection(t *testing.T) {
	path, dir, ca := program(t, "baresip", "baresip-core"), t.TempDir(), testpki.NewRoot("CA")
	registrar := newService(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true},
		TLS: ca.Leaf("URI:sip:a.test", "IP:127.0.0.1").Config()})
	bindings := make(chan binding, 1)
	registrar.server.OnRegister(registrar.registering(bindings))
	address := registrar.listen(registrar.server.ServeTLS)
	sink := testpki.Must(net.ListenPacket("udp", "127.0.0.1:0")) // for its media, and for any DNS query
	defer sink.Close()
	port := sink.LocalAddr().(*net.UDPAddr).Port

	write(t, dir, "config", fmt.Appendf(nil, baresipConfig, write(t, dir, "ca.pem", ca.ChainPEM()), port, filepath.Join(dir, "heard.wav")))
	write(t, dir, "accounts", fmt.Appendf(nil, "<sip:alice@%v;transport=tls>;answermode=auto;regint=600\n", address))
	start(t, exec.Command(path, "-4", "-f", dir))
	phone := take(t, bindings)
	assert.Contains(t, phone.contact.String(), "transport=tls")

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	invite := sip.NewRequest(sip.INVITE, phone.contact)
	invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	invite.SetBody(fmt.Appendf(nil, offer, port))
	phone.flow.Bind(invite)
	dialogs := sipgo.DialogUA{Client: registrar.client, ContactHDR: sip.ContactHeader{Address: uriOf(fmt.Sprintf("sip:%v;transport=tls", address))}}
	call, err := dialogs.WriteInvite(ctx, invite)
	require.NoError(t, err)
	require.NoError(t, call.WaitAnswer(ctx, sipgo.AnswerOptions{}))
	require.NoError(t, siptrust.CheckAnswer(invite.Body(), call.InviteResponse.Body()))
	require.NoError(t, call.Ack(ctx))
	require.NoError(t, call.Bye(ctx))
}

func TestJsSIPRegistersWithABearerToken(t *testing.T) {
	node, ca, authz := program(t, "node", "nodejs, npm"), testpki.NewRoot("CA"), testauth.New()
	defer authz.Close()
	if _, err := os.Stat("testdata/node/node_modules/jssip"); err != nil {
		missing(t, "JsSIP (run npm ci in interop/testdata/node)")
	}
	registrar := newService(t, sipgotrust.Config{Policy: siptrust.Policy{Roots: ca.Pool(), AllowAnonymousClients: true}, TLS: ca.Leaf("DNS:a.test").Config()})
	bindings := make(chan binding, 1)
	registrar.server.OnRegister(sipgotrust.Protect(guardFor(authz, 0), func(req *sip.Request, tx sip.ServerTransaction, grant siptrust.Grant) {
		assert.True(t, siptrust.EqualAOR(grant.Claims.Subject, req.To().Address.String()))
		registrar.registering(bindings)(req, tx)
	}))
	address := registrar.listen(registrar.server.ServeWSS)
	phone := func(scope string) *output {
		dir := t.TempDir()
		write(t, dir, "ca.pem", ca.ChainPEM())
		write(t, dir, "token", []byte(authz.JWT(authz.Claims(scope))))
		return start(t, exec.Command(node, "testdata/node/phone.js", fmt.Sprint("wss://", address), dir))
	}
	phone("call").await(t, "refused: 401")
	assert.Empty(t, bindings)

	log := phone("register")
	log.await(t, "registered")
	browser := take(t, bindings)
	assert.True(t, strings.HasSuffix(browser.contact.Host, ".invalid"))
	message := sip.NewRequest(sip.MESSAGE, browser.contact)
	message.AppendHeader(sip.NewHeader("Content-Type", "text/plain"))
	message.SetBody([]byte("hello"))
	browser.flow.Bind(message)
	assert.Equal(t, 200, testpki.Must(registrar.client.Do(t.Context(), message)).StatusCode)
	log.await(t, "message: hello")
}
