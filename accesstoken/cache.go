package accesstoken

import (
	"cmp"
	"crypto/sha256"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/internal/cache"
)

const (
	defaultCacheSize = 100_000
	maxCacheBytes    = 64 << 20
)

// A digest stands for a token, so that no token is kept.
type digest [sha256.Size]byte

func digestOf(token string) digest {
	return sha256.Sum256(append(make([]byte, 0, 1024), token...)) // on the stack, for most tokens
}

// An accepted is what is kept of a token that has passed. It never changes.
type accepted struct {
	raw, issuer, subject, clientID string
	audience, scopes               []string
	expiry, notBefore              int64 // in seconds; the extremes if absent

	key   string // the identity of the key that verified a JWT
	asked int64  // when introspection began, in nanoseconds
}

func accept(c *claimSet, scopes []string, raw []byte) *accepted {
	a := &accepted{
		raw:       string(raw),
		issuer:    c.Issuer,
		subject:   c.Subject,
		clientID:  cmp.Or(c.ClientID, c.AuthorizedParty),
		audience:  slices.Clone(c.Audience.values),
		scopes:    slices.Clone(scopes),
		expiry:    math.MaxInt64,
		notBefore: math.MinInt64,
	}
	if c.Expiry != nil {
		a.expiry = int64(*c.Expiry)
	}
	if c.NotBefore != nil {
		a.notBefore = int64(*c.NotBefore)
	}
	return a
}

// compact makes the claims share the memory of raw where it spells them, and
// returns the bytes that a cache spends on them.
func (a *accepted) compact() (size int) {
	const (
		structSize       = 160
		mapSlotSize      = 112 // in a map that has just grown
		stringHeaderSize = 16
	)
	size = len(a.raw) + stringHeaderSize*(cap(a.audience)+cap(a.scopes))
	searchesLeft := 32 // so that a token with thousands of scopes costs linear time
	share := func(s *string) {
		if searchesLeft > 0 {
			searchesLeft--
			if i := strings.Index(a.raw, *s); i >= 0 {
				*s = a.raw[i : i+len(*s)]
				return
			}
		}
		*s = strings.Clone(*s) // it may be part of a longer one
		size += len(*s) + stringHeaderSize
	}
	share(&a.issuer)
	share(&a.subject)
	share(&a.clientID)
	for _, list := range [][]string{a.audience, a.scopes} {
		for i := range list {
			share(&list[i])
		}
	}
	rounding := size / 8 // the most that the allocator adds
	return structSize + mapSlotSize + size + rounding
}

// claims returns a copy that the caller may change.
func (a *accepted) claims() siptrust.Claims {
	claims := siptrust.Claims{Issuer: a.issuer, Subject: a.subject, ClientID: a.clientID,
		Audience: slices.Clone(a.audience), Scopes: slices.Clone(a.scopes), Raw: []byte(a.raw)}
	if a.expiry != math.MaxInt64 {
		claims.Expiry = time.Unix(a.expiry, 0)
	}
	return claims
}

// A tokenCache holds the tokens that have passed.
type tokenCache struct {
	entries *cache.Cache[digest, *accepted] // nil if the cache is off
}

func newTokenCache(size int) tokenCache {
	if size < 0 {
		return tokenCache{}
	}
	return tokenCache{cache.New[digest, *accepted](cmp.Or(size, defaultCacheSize), maxCacheBytes)}
}

func (c tokenCache) isOn() bool { return c.entries != nil }

// get returns the token's digest, and what is kept under it or nil.
func (c tokenCache) get(token string) (id digest, a *accepted) {
	if c.isOn() {
		id = digestOf(token)
		a, _ = c.entries.Get(id)
	}
	return id, a
}

// put must be called before anyone else has a.
func (c tokenCache) put(id digest, a *accepted, now time.Time) {
	if c.isOn() {
		hasExpired := func(other *accepted) bool { return other.expiry <= now.Unix() }
		c.entries.Put(id, a, a.compact(), hasExpired)
	}
}

func (c tokenCache) drop(id digest) { c.entries.Delete(id) }
