package route_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/siptrust/siptrust"
	"github.com/siptrust/siptrust/adapters/sipgotrust/internal/route"
)

func TestFlowComesBackFromItsDestination(t *testing.T) {
	for _, flow := range []route.Flow{{}, {ID: "17"}, {ID: "17", Source: "[2001:db8::1]:5060", Transport: siptrust.WS}} {
		parsed, isBound := route.ParseFlow(flow.Destination("192.0.2.1:5061"))
		assert.True(t, isBound)
		assert.Equal(t, flow, parsed)
	}
	_, isBound := route.ParseFlow("192.0.2.1:5061")
	assert.False(t, isBound)
	parsed, isBound := route.ParseFlow("192.0.2.1:5061#SCTP/17")
	assert.True(t, isBound && parsed.IsZero(), "it leads nowhere")
}
