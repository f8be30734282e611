package sipgotrust_test

import (
	"context"
	"testing"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"
)

// boundedContext ends with the test, or when its patience runs out.
func boundedContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// writeInvite starts a call by sipgo's dialog helpers.
func writeInvite(t *testing.T, client *sipgo.Client, invite *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	dialogs := sipgo.DialogUA{Client: client, ContactHDR: sip.ContactHeader{Address: uriOf("sips:alice.invalid")}}
	call, err := dialogs.WriteInvite(t.Context(), invite)
	require.NoError(t, err)
	return call
}

// confirmedCall starts a call, waits for its 200 and acknowledges that.
func confirmedCall(t *testing.T, client *sipgo.Client, invite *sip.Request) *sipgo.DialogClientSession {
	t.Helper()
	call := writeInvite(t, client, invite)
	require.NoError(t, call.WaitAnswer(boundedContext(t), sipgo.AnswerOptions{}))
	require.NoError(t, call.Ack(t.Context()))
	return call
}
