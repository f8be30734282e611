package chain

import (
	"crypto/x509"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestCacheKeyTellsChainsApart(t *testing.T) {
	cache := NewCache(1)
	key := func(raws ...string) cacheKey {
		var chain []*x509.Certificate
		for _, raw := range raws {
			chain = append(chain, &x509.Certificate{Raw: []byte(raw)})
		}
		return cache.key(chain, nil)
	}
	assert.Equal(t, key("a", "b"), key("a", "b"))
	for _, other := range []cacheKey{key("ab"), key("a", "b", ""), key("a", "c"), key("b", "a")} {
		assert.NotEqual(t, key("a", "b"), other)
	}
}
