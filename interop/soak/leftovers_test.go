package soak

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/emiago/sipgo/sip"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust/adapters/sipgotrust"
	"github.com/siptrust/siptrust/internal/testbed/testpki"
)

// This file checks that the Agents keep nothing for what has ended.

// A dialogID is the same in both directions.
type dialogID struct{ callID, lowerTag, higherTag string }

func idOf(res *sip.Response) dialogID {
	from, to := tagOf(res.From().Params), tagOf(res.To().Params)
	return dialogID{strings.Clone(res.CallID().Value()), strings.Clone(min(from, to)), strings.Clone(max(from, to))}
}

// note enters a response that a node's application has sent or received. res may be nil.
func (w *world) note(n *node, res *sip.Response) {
	switch {
	case res == nil || !res.IsSuccess():
	case res.CSeq().MethodName == sip.INVITE:
		w.answered.Store(idOf(res), []string{nameOf(res.From().Address), nameOf(res.To().Address)})
	case res.CSeq().MethodName == sip.BYE:
		n.hungUp.Store(idOf(res), true)
	}
}

// nameOf returns a phone's user, or else a trunk's domain.
func nameOf(uri sip.Uri) string {
	if uri.User != "" {
		return strings.Clone(uri.User)
	}
	return strings.Clone(uri.Host)
}

// A notingTransaction notes each response that a handler sends.
type notingTransaction struct {
	*sip.ServerTx
	note func(*sip.Response)
}

func (tx notingTransaction) Respond(res *sip.Response) error {
	err := tx.ServerTx.Respond(res)
	if err == nil || res.CSeq().MethodName == sip.INVITE {
		tx.note(res)
	}
	return err
}

// nodes returns those of the phones, the trunks and the carrier, by their names. The service has none.
func (w *world) nodes() map[string][]*node {
	all := map[string][]*node{"": {w.service}}
	for _, t := range append(slices.Clip(w.trunks), &w.carrier.trunk) {
		all[t.domain] = t.servers[:]
	}
	for _, p := range w.phones {
		all[p.aor.User] = []*node{p.node.Load()}
	}
	return all
}

// liveDialogs reaches into an Agent, whose API does not show its dialogs.
func liveDialogs(agent *sipgotrust.Agent) int {
	field := reflect.ValueOf(agent).Elem().FieldByName("dialogs")
	table := reflect.NewAt(field.Type(), unsafe.Pointer(field.UnsafeAddr())).Elem() //nolint:gosec // the field is not exported
	return table.Interface().(interface{ Live(time.Time) int }).Live(time.Now())
}

// checkNoDialogIsLeft first has each application give up the calls whose end it has not seen, as
// a session timer would. A fault has kept their BYEs from it. Every other dialog must end by itself.
func (w *world) checkNoDialogIsLeft() {
	nodes, nowhere := w.nodes(), w.closedFlow()
	for id, names := range w.answered.Range {
		names := names.([]string)
		for _, n := range slices.Concat(nodes[""], nodes[names[0]], nodes[names[1]]) {
			if _, hasSeenEnd := n.hungUp.Load(id); !hasSeenEnd {
				giveUp(n, id.(dialogID), nowhere)
			}
		}
	}
	w.answered.Clear()

	deadline := time.Now().Add(patience)
	for name, group := range nodes {
		for _, n := range group {
			n.hungUp.Clear()
			for liveDialogs(n.Agent) > 0 && time.Now().Before(deadline) {
				time.Sleep(100 * time.Millisecond)
			}
			require.Zero(w.t, liveDialogs(n.Agent), "dialogs are left at %q", name)
		}
	}
}

// giveUp begins a BYE in each direction, and lets neither reach anyone.
func giveUp(n *node, id dialogID, nowhere sipgotrust.Flow) {
	for _, tags := range [][2]string{{id.lowerTag, id.higherTag}, {id.higherTag, id.lowerTag}} {
		bye := sip.NewRequest(sip.BYE, serviceURI)
		bye.AppendHeader(&sip.FromHeader{Address: serviceURI, Params: sip.HeaderParams{{K: "tag", V: tags[0]}}})
		bye.AppendHeader(&sip.ToHeader{Address: serviceURI, Params: sip.HeaderParams{{K: "tag", V: tags[1]}}})
		bye.AppendHeader(new(sip.CallIDHeader(id.callID)))
		nowhere.Bind(bye)
		_, _ = n.client.Do(context.Background(), bye) // it fails by design
	}
}

func (w *world) closedFlow() (flow sipgotrust.Flow) {
	guest := w.newNode(nil, nil, func(*node, *sip.Request, sip.ServerTransaction) {})
	defer guest.Close()
	testpki.Must(guest.client.Do(w.t.Context(), sip.NewRequest(sip.OPTIONS, serviceURI)))
	for c := range guest.Connections() {
		flow = c.Flow
	}
	require.NotZero(w.t, flow)
	return flow
}

// checkNoRetiredConnectionIsLeft renews each certificate. All that was dialled before must then close.
func (w *world) checkNoRetiredConnectionIsLeft() {
	servers := []*node{w.service}
	for _, t := range w.trunks {
		servers = append(servers, t.servers[:]...)
	}
	dialled := func() (flows []sipgotrust.Flow) {
		for _, n := range servers {
			for c := range n.Connections() {
				if c.Target.Addr.IsValid() {
					flows = append(flows, c.Flow)
				}
			}
		}
		return flows
	}
	old := dialled()
	require.NotEmpty(w.t, old)

	w.update(w.service, w.ca.Leaf("URI:sip:a.test"))
	for _, t := range w.trunks {
		t.renew()
	}
	// A connection that has carried a REGISTER stays until a newer one has.
	w.run(func(ctx context.Context) error { return w.registerWithCarrier(ctx, strict) }, strict)
	require.Eventually(w.t, func() bool {
		return !slices.ContainsFunc(dialled(), func(flow sipgotrust.Flow) bool { return slices.Contains(old, flow) })
	}, patience, 100*time.Millisecond, "a retired connection is left")
}
