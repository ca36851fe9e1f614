package rpc

import (
	"context"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
)

func TestPanicInAHandlerFailsOnlyItsCall(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		work.Handle(server, func(_ context.Context, _ peer.ID, n int) (int, error) { return 6 / n, nil })
		_, err := work.Call(t.Context(), caller, server.net.ID(), 0)
		require.ErrorContains(t, err, "work failed on a bug")
		got, err := work.Call(t.Context(), caller, server.net.ID(), 2)
		require.NoError(t, err)
		require.Equal(t, 3, got)
	})
}
