package recipes_test

import (
	"log/slog"

	"github.com/emiago/sipgo/sip"
)

// respond answers a request. An ACK gets no answer.
func respond(tx sip.ServerTransaction, req *sip.Request, status int, reason string) {
	if req.IsAck() {
		return
	}
	if err := tx.Respond(sip.NewResponseFromRequest(req, status, reason, nil)); err != nil {
		slog.Info("a response was not sent", "status", status, "error", err)
	}
}

// The recipe ends here.
