package recipes_test

import (
	"fmt"
	"testing"

	"github.com/emiago/sipgo/sip"
)

// The subscriber does not listen, so each NOTIFY can reach it only down its own connection.
func TestProxyRelaysANotifyThatFollowsIts200AtOnce(t *testing.T) {
	site := newProxySite(t, patience)
	subscriber, notifier := site.newEnd(t, tls4, true), site.newEnd(t, tls6, false)
	for i := range 200 {
		tag := fmt.Sprint("subscriber-", i)
		subscriber.send(subscriber.newRequest(sip.SUBSCRIBE, notifier.uri(), tag, "", site.entryFor(subscriber)))
		subscribe := notifier.expectRequest(sip.SUBSCRIBE)
		notifier.answer(subscribe, 200)
		notifier.send(notifier.newRequest(sip.NOTIFY, "sips:phone.invalid", "callee", tag, headerValues(subscribe, "Record-Route")...))

		for range 2 { // in either order
			if notify, isRequest := subscriber.next().(*sip.Request); isRequest {
				subscriber.answer(notify, 200)
			}
		}
		notifier.expectResponse(200)
	}
}
