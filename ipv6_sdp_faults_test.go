package siptrust_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/siptrust/siptrust"
)

func TestSDPFaults(t *testing.T) {
	const none = "c=IN IP6 ::|"
	for _, tt := range []struct {
		name, lines string
		want        []siptrust.SDPFault
	}{
		{"sound", c4 + audio + video + "c=IN IP6 ::ffff:192.0.2.1|" + audio + "c=IN IP4 0.0.0.0", nil},
		{"brackets, once", "c=IN IP6 [2001:db8::1]|" + audio + video, []siptrust.SDPFault{{siptrust.SDPBrackets, 2}}},
		{"wrong types", audio + "c=IN IP4 2001:db8::1|" + video + "c=IN IP6 0.0.0.0", []siptrust.SDPFault{{siptrust.SDPTypeMismatch, 3}, {siptrust.SDPTypeMismatch, 5}}},
		{"names", "c=IN IP4 Host_1.example.|" + audio + "c=IN IP6 hold.invalid|" + audio + "c=IN IP4 233.252.0.1/127|" + audio + "c=PSTN E164 +1", nil},
		{"neither address nor name", "c=IN IP4 192.0.2.1:5060|" + audio + "c=IN IP4 (null)|" + audio + "c=IN IP4 192.0.2.256|" + audio + "c=IN IP4 *.example",
			[]siptrust.SDPFault{{siptrust.SDPBadAddress, 2}, {siptrust.SDPBadAddress, 4}, {siptrust.SDPBadAddress, 6}, {siptrust.SDPBadAddress, 8}}},
		{"no c=", audio + c4 + video, []siptrust.SDPFault{{siptrust.SDPNoConnection, 4}}},
		{"unspecified", audio + "c=IN IP6 0:0::0", []siptrust.SDPFault{{siptrust.SDPUnspecifiedIPv6, 3}}},
		{"unspecified, with no streams", none, []siptrust.SDPFault{{siptrust.SDPUnspecifiedIPv6, 2}}},
		{"unspecified under ICE", none + audio + ufrag + video + none + ufrag, nil},
		{"unspecified under ICE, with no streams", none + ufrag, nil},
		{"unspecified under ICE, beside a stream with its own", none + audio + ufrag + video + c4, nil},
		{"unspecified for one stream outside ICE", none + audio + ufrag + video, []siptrust.SDPFault{{siptrust.SDPUnspecifiedIPv6, 2}}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			got, err := siptrust.SDPFaults(sdpOf(tt.lines))
			require.NoError(t, err)
			assert.Equal(t, tt.want, got)
			assert.NotContains(t, fmt.Sprint(got), "SDPFaultKind")
		})
	}
	_, err := siptrust.SDPFaults(nil)
	require.ErrorIs(t, err, siptrust.ErrMalformedSDP)
}
