package sipgotrust

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipdns"
)

func TestConfigDefaults(t *testing.T) {
	config, err := Config{}.withDefaults()
	require.NoError(t, err)

	assert.Equal(t, 5*time.Second, config.Timeout)
	assert.Equal(t, 90*time.Second, config.KeepAlive)
	assert.IsType(t, new(sipdns.Resolver), config.Locator.Resolver)
	assert.ErrorContains(t, config.Allow(siptrust.Peer{}), "Config.Allow is nil")
}

func TestConfigKeepsItsOwnTransports(t *testing.T) {
	transports := []siptrust.Transport{siptrust.TLS}
	config, err := Config{Locator: siptrust.Locator{Transports: transports}}.withDefaults()
	require.NoError(t, err)

	transports[0] = siptrust.UDP
	assert.Equal(t, []siptrust.Transport{siptrust.TLS}, config.Locator.Transports)
}
