package recipes_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// loadCertificate reads a folder such as /etc/letsencrypt/live/example.com.
func loadCertificate(dir string) (tls.Certificate, error) {
	return tls.LoadX509KeyPair(filepath.Join(dir, "fullchain.pem"), filepath.Join(dir, "privkey.pem"))
}

// renewFromDisk gives the Agent each new certificate in dir, until ctx ends. config is what the
// Agent was made with, and its TLS has the one certificate that loadCertificate returned.
func renewFromDisk(ctx context.Context, agent *sipgotrust.Agent, config sipgotrust.Config, dir string, ticks <-chan time.Time) {
	current := config.TLS
	for {
		select {
		case <-ticks:
		case <-ctx.Done():
			return
		}
		cert, err := loadCertificate(dir)
		if err != nil {
			slog.Warn("the old certificate stays", "error", err)
			continue
		}
		if slices.EqualFunc(cert.Certificate, current.Certificates[0].Certificate, bytes.Equal) {
			continue
		}
		next := current.Clone()
		next.Certificates = []tls.Certificate{cert}
		if err := agent.Update(config.Policy, next); err != nil {
			slog.Warn("the old certificate stays", "error", err)
			continue
		}
		current = next
	}
}

// The recipe ends here.

// certbotWrite writes a new file in the archive, and points the live link at it, as certbot does.
func certbotWrite(t *testing.T, live, name string, version int, text []byte) {
	t.Helper()
	file, link := filepath.Join(t.TempDir(), fmt.Sprint(name, version, ".pem")), filepath.Join(live, name+".pem")
	require.NoError(t, os.WriteFile(file, text, 0o600))
	require.NoError(t, os.RemoveAll(link))
	require.NoError(t, os.Symlink(file, link))
}

// shownAsServer returns the serial number that a new phone sees at example.test.
func shownAsServer(t *testing.T, address string) string {
	t.Helper()
	phone := newPhone(t)
	require.NoError(t, phone.ping(t, "example.test", address))
	return phone.connections()[0].Peer.Chain[0].SerialNumber.String()
}

// shownAsClient returns the serial number that carrier.test sees on the site's next request.
func shownAsClient(t *testing.T, site, carrier *node, address string) string {
	t.Helper()
	require.NoError(t, site.ping(t, "carrier.test", address))
	peer := receive(t, carrier.peers)
	require.NotEmpty(t, peer.Chain, "no certificate was shown")
	return peer.Chain[0].SerialNumber.String()
}

func TestRenewFromDisk(t *testing.T) {
	live, old, renewed := t.TempDir(), publicCA.Leaf("DNS:example.test"), publicCA.Leaf("DNS:example.test")
	certbotWrite(t, live, "privkey", 1, old.KeyPEM())
	certbotWrite(t, live, "fullchain", 1, old.ChainPEM())
	config := sipgotrust.Config{Policy: phonesPolicy(), TLS: &tls.Config{Certificates: []tls.Certificate{testpki.Must(loadCertificate(live))}}}
	site, carrier, phone := newNode(t, config), newNode(t, hostConfig("carrier.test")), newPhone(t)
	address, carrierAddress := site.serve(t), carrier.serve(t)
	require.NoError(t, phone.ping(t, "example.test", address))
	phonesFlow := phone.connections()[0].Flow

	ticks := make(chan time.Time)
	inBackground(t, func(ctx context.Context) { renewFromDisk(ctx, site.Agent, config, live, ticks) })
	assertShows := func(cert *testpki.Cert, when string) {
		t.Helper()
		ticks <- time.Now()
		ticks <- time.Now() // which is taken once the first has been dealt with
		assert.Equal(t, cert.SerialNumber.String(), shownAsServer(t, address), when)
		assert.Equal(t, cert.SerialNumber.String(), shownAsClient(t, site, carrier, carrierAddress), when)
	}

	assertShows(old, "with nothing new")
	certbotWrite(t, live, "privkey", 2, renewed.KeyPEM())
	assertShows(old, "with the new key and the old chain")
	require.NoError(t, os.Remove(filepath.Join(live, "fullchain.pem")))
	assertShows(old, "with a link missing")
	certbotWrite(t, live, "fullchain", 2, renewed.ChainPEM())
	assertShows(renewed, "after the swap")

	again := publicCA.Leaf("DNS:example.test")
	certbotWrite(t, live, "privkey", 3, again.KeyPEM())
	certbotWrite(t, live, "fullchain", 3, again.ChainPEM())
	assertShows(again, "after a second renewal")

	require.NoError(t, phone.ping(t, "example.test", address))
	assert.Equal(t, phonesFlow, phone.connections()[0].Flow, "the phone keeps its connection")
	eventually(t, "the old connections to the carrier close", func() bool { return len(carrier.connections()) == 1 })
}
