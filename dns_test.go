package siptrust

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testdns"
)

func TestLocateThroughNetResolver(t *testing.T) {
	srv := func(targets ...string) (records testdns.Records) {
		for i, target := range targets { // the best is served last
			records.SRV = append(of(net.SRV{Priority: uint16(i), Port: 5071, Target: target}), records.SRV...)
		}
		return records
	}
	cancelled, cancel := context.WithCancel(t.Context())
	defer cancel()
	own := testdns.Records{Addrs: of("127.0.0.9")}
	resolver, stop, err := testdns.Serve(testdns.Zone{
		"example.com.":            own,
		"_sips._tcp.example.com.": srv("two.example.", "gone.example.", "fail.example.", "one.example."),
		"one.example.":            {Addrs: of("127.0.0.1")},
		"two.example.":            {Addrs: of("127.0.0.2", "::1")},
		"fail.example.":           {ServFail: true},

		"flaky.example.": own, "_sips._tcp.flaky.example.": {ServFail: true},
		"closed.example.": own, "_sips._tcp.closed.example.": srv("."),
		"nodata.example.": own, "_sips._tcp.nodata.example.": {},

		"_sips._tcp.slow.example.": srv("silent.example.", "one.example."), "silent.example.": {Silent: func() {}},
		"_sips._tcp.left.example.": srv("one.example.", "cancel.example."), "cancel.example.": {Silent: cancel},
	})
	require.NoError(t, err)
	defer stop()
	l := Locator{Resolver: resolver}

	requireTargets(t, Locator{Resolver: resolver, Family: IP4}, "sips:example.com", "TLS 127.0.0.2:5071, TLS 127.0.0.1:5071")
	requireTargets(t, Locator{Resolver: resolver, Family: IP6}, "sips:example.com", "TLS [::1]:5071")
	requireTargets(t, l, "sips:one.example", "TLS 127.0.0.1:5061")
	requireTargets(t, l, "sips:nodata.example", "TLS 127.0.0.9:5061")

	t.Run("the resolver's own address order", func(t *testing.T) {
		addrs, err := resolver.LookupNetIP(t.Context(), "ip", "two.example.")
		require.NoError(t, err)
		targets, err := l.Locate(t.Context(), "sips:example.com")
		require.NoError(t, err)
		require.Len(t, targets, 3)
		assert.Equal(t, of(addrs[0].Unmap(), addrs[1].Unmap()), of(targets[0].Addr.Addr(), targets[1].Addr.Addr()))
	})
	for uri, want := range map[string]error{
		"sips:gone.example":   ErrNoSIPServer,
		"sips:closed.example": ErrNoSIPServer,
		"sips:flaky.example":  ErrLookupFailed,
		"sips:fail.example":   ErrLookupFailed,
	} {
		_, err := l.Locate(t.Context(), uri)
		require.ErrorIs(t, err, want, uri)
	}
	t.Run("cancelled midway, then from the start", func(t *testing.T) {
		for _, uri := range of("sips:left.example", "sips:example.com") {
			targets, err := l.Locate(cancelled, uri)
			require.ErrorIs(t, err, ErrLookupFailed)
			require.ErrorIs(t, err, context.Canceled)
			assert.Nil(t, targets)
		}
	})
	t.Run("a silent target leaves time for the next", func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		targets, err := l.Locate(ctx, "sips:slow.example")
		require.NoError(t, err)
		assert.Len(t, targets, 1)
	})
}
