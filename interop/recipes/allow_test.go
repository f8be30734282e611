package recipes_test

import (
	"errors"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// allowCurrent returns a Config.Allow that asks whichever list was stored last.
func allowCurrent(list *atomic.Pointer[siptrust.Authorizer]) siptrust.Authorizer {
	return func(peer siptrust.Peer) error {
		allow := list.Load()
		if allow == nil {
			return errors.New("no list of domains has been stored")
		}
		return (*allow)(peer)
	}
}

// The recipe ends here.

func TestAllowListThatChanges(t *testing.T) {
	var list atomic.Pointer[siptrust.Authorizer]
	config := hostConfig("example.test")
	config.Allow = allowCurrent(&list)
	site, carrier := newNode(t, config), newNode(t, hostConfig("carrier.test"))
	address := site.serve(t)
	require.Error(t, carrier.ping(t, "example.test", address))

	list.Store(new(testpki.Must(siptrust.AllowDomains("carrier.test"))))
	require.NoError(t, carrier.ping(t, "example.test", address))

	list.Store(new(testpki.Must(siptrust.AllowDomains("other.test"))))
	require.NoError(t, site.Update(config.Policy, nil))
	assert.Empty(t, site.connections())
}
