package tunnel

import (
	"io"
	"net"
	"sync"
	"testing"

	"github.com/libp2p/go-yamux/v5"
	"github.com/stretchr/testify/require"
)

// relayed returns the two ends of one connection, and the worker's session.
func relayed(t *testing.T) (caller *conn, replica net.Conn, worker *yamux.Session) {
	near, far := net.Pipe()
	scheduler, err := yamux.Client(near, sessionConfig(), nil)
	require.NoError(t, err)
	worker, err = yamux.Server(far, sessionConfig(), nil)
	require.NoError(t, err)
	opened, err := scheduler.OpenStream(t.Context())
	require.NoError(t, err)
	accepted, err := worker.AcceptStream()
	require.NoError(t, err)
	replica, local := net.Pipe()
	var relaying sync.WaitGroup
	relaying.Go(func() { relay(accepted, local) })
	t.Cleanup(func() {
		_, _, _ = scheduler.Close(), worker.Close(), replica.Close()
		relaying.Wait()
	})
	return &conn{Conn: opened}, replica, worker
}

func TestACallerLearnsWhetherAReplicaThatHungUpHadItsRequest(t *testing.T) {
	for _, read := range []string{"first", "first2"} {
		caller, replica, _ := relayed(t)
		_, err := io.WriteString(caller, "first")
		require.NoError(t, err)
		missed := caller.Mark()
		_, err = io.WriteString(caller, "2nd")
		require.NoError(t, err)
		_, err = io.ReadFull(replica, make([]byte, len(read)))
		require.NoError(t, err)
		require.False(t, missed(), "nothing is known yet")

		_, err = io.WriteString(replica, "reply")
		require.NoError(t, err)
		require.NoError(t, replica.Close())
		reply, err := io.ReadAll(caller)
		require.NoError(t, err)
		require.Equal(t, []any{"reply", read == "first"}, []any{string(reply), missed()})
	}
}

func TestALostSessionDoesNotPassForTheEndOfAReply(t *testing.T) {
	caller, _, worker := relayed(t)
	missed := caller.Mark()
	require.NoError(t, worker.Close())
	_, err := io.ReadAll(caller)
	require.ErrorIs(t, err, errBroken)
	require.False(t, missed())
}

func TestAllThatACallerSentBeforeItLeftArrives(t *testing.T) {
	caller, replica, _ := relayed(t)
	_, err := caller.Write(make([]byte, 4*maxFrame))
	require.NoError(t, err)
	require.NoError(t, caller.Close())
	got, err := io.ReadAll(replica)
	require.NoError(t, err)
	require.Len(t, got, 4*maxFrame)
}
