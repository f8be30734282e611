package siptrust_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"

	"github.com/siptrust/siptrust"
)

func ExampleRelay() {
	v4 := siptrust.Side{Addr: netip.MustParseAddr("192.0.2.1")}
	v6 := siptrust.Side{Addr: netip.MustParseAddr("2001:db8::1"), Transport: siptrust.TCP}

	// The proxy puts these on the INVITE.
	recordRoute, err := siptrust.Relay{In: v4, Out: v6}.RecordRoute()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("Record-Route:", recordRoute)

	// The caller finds them in the 200, and routes its BYE by them.
	route, err := siptrust.UACRouteSet(recordRoute)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("Route:", route)

	// The proxy takes both off the BYE.
	rest, dropped, err := siptrust.DropOwnRoutes(route, v4, v6)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("left:", rest, "leaves by:", dropped[len(dropped)-1].Addr)
	// Output:
	// Record-Route: [<sip:[2001:db8::1];transport=tcp;lr> <sip:192.0.2.1;transport=udp;lr>]
	// Route: [<sip:192.0.2.1;transport=udp;lr> <sip:[2001:db8::1];transport=tcp;lr>]
	// left: [] leaves by: 2001:db8::1
}

func ExampleCheckAnswer() {
	offer := []byte("v=0\r\nc=IN IP6 2001:db8::1\r\nm=audio 4000 RTP/AVP 0\r\n")
	answer := []byte("v=0\r\nc=IN IP4 192.0.2.2\r\nm=audio 5000 RTP/AVP 0\r\n")
	fmt.Println(siptrust.CheckAnswer(offer, answer, siptrust.ExceptICE))
	// Output: siptrust: SDP answer does not fit the offer: stream 1 ("audio") was offered as IP6 and answered as IP4
}

func ExampleStream_AnswerAddr() {
	streams, err := siptrust.Streams([]byte("v=0\r\nc=IN IP6 2001:db8::1\r\nm=audio 4000 RTP/AVP 0\r\n"))
	if err != nil {
		log.Fatal(err)
	}
	addr, err := streams[0].AnswerAddr(netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("2001:db8::2"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(siptrust.SDPConnectionLine(addr))
	// Output: c=IN IP6 2001:db8::2 <nil>
}

func ExampleLocator() {
	locator := siptrust.Locator{Resolver: net.DefaultResolver}

	// A numeric maddr needs no lookup.
	targets, err := locator.Locate(context.Background(), "sips:example.com;maddr=[2001:db8::1]")
	if err != nil {
		log.Fatal(err)
	}
	for _, target := range targets {
		// Give target.Domain to Policy.ClientConfig.
		fmt.Println("dial", target.Transport, target.Addr, "and authenticate", target.Domain)
	}
	// Output: dial TLS [2001:db8::1]:5061 and authenticate example.com
}
