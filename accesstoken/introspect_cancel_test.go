package accesstoken

import (
	"context"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// A caller who hangs up says nothing about the connection's health.
func TestCancelledIntrospectionsKeepTheHTTP2Connection(t *testing.T) {
	arrived := make(chan struct{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Equal(t, 2, r.ProtoMajor)
		if r.PostFormValue("token") == "slow" {
			arrived <- struct{}{}
			<-r.Context().Done()
		}
		answer(`{"active":true}`)(w, r)
	}))
	var connections atomic.Int64
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	v := testpki.Must(NewIntrospector(IntrospectionConfig{URL: server.URL, ClientID: "a", AllowMissingAudience: true,
		Timeout: time.Minute, HTTPClient: server.Client()}))

	for range 20 {
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			<-arrived
			cancel()
		}()
		require.ErrorIs(t, errorOf(v.ValidateToken(ctx, "slow")), context.Canceled)
		requireVerdict(t, v, "quick", "")
	}
	assert.EqualValues(t, 1, connections.Load())
}
