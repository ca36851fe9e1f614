package catalog

import (
	"encoding/json"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// Nothing that a member without the data role writes is an announcement, not
// even a data node's own credential.
func FuzzOnlyDataNodesAnnounce(f *testing.F) {
	authority := nettest.Found(f)
	data := nettest.Start(f, network.Config{StateDir: authority.Member(f, network.Data)})
	worker := nettest.Start(f, network.Config{StateDir: authority.Member(f, network.Worker)})
	claim := worker.Credential()
	claim.Roles = []network.Role{network.Data}
	for _, credential := range []network.Credential{claim, worker.Credential(), data.Credential()} {
		text, _ := json.Marshal(announcement{Credential: credential, Listing: &Listing{Name: "d"}})
		f.Add(string(text))
	}
	genuine, _ := json.Marshal(announcement{Credential: data.Credential()})
	_, err := parse(worker, data.ID(), string(genuine))
	require.NoError(f, err)
	f.Fuzz(func(t *testing.T, text string) {
		for _, owner := range []peer.ID{worker.ID(), ""} {
			_, err := parse(data, owner, text)
			require.Error(t, err)
		}
	})
}
