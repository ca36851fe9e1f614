package network

import (
	"testing"

	ma "github.com/multiformats/go-multiaddr"
)

func TestOnlyTCPFromALostAddressIsStranded(t *testing.T) {
	own := heardAddrs([]string{"/ip4/192.0.2.7", "/ip6/2001:db8::7"})
	for local, want := range map[string]bool{
		"/ip4/192.0.2.8/tcp/1": true, "/ip6/2001:db8::8/tcp/1": true,
		"/ip4/192.0.2.7/tcp/1": false, "/ip6/2001:db8::7/tcp/1": false, "/ip4/127.0.0.47/tcp/1": false, "/ip4/0.0.0.0/udp/1/quic-v1": false,
	} {
		if got := isStranded(ma.StringCast(local), own); got != want {
			t.Errorf("%s: got %v", local, got)
		}
	}
}
