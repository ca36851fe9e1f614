package wait

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, ctx := time.Now(), within(t, 3*time.Second)
		require.True(t, Sleep(ctx, time.Second))
		require.False(t, Sleep(ctx, time.Hour))
		require.Equal(t, 3*time.Second, time.Since(start))
	})
}

func TestUnheardRingsCountAsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		bell, ctx := NewBell(), within(t, time.Second)
		bell.Ring()
		bell.Ring()
		require.True(t, bell.Wait(ctx))
		require.False(t, bell.Wait(ctx))
	})
}

func TestABroadcastWakesAllWhoWaitAndNobodyLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var cond Cond
		var woken []bool
		var all sync.WaitGroup
		ctx := within(t, time.Second)
		await := func() {
			mu.Lock()
			defer mu.Unlock()
			ok := cond.Wait(ctx, &mu)
			woken = append(woken, ok)
		}
		all.Go(await)
		all.Go(await)
		synctest.Wait()
		mu.Lock()
		cond.Broadcast()
		mu.Unlock()
		all.Wait()
		await()
		require.Equal(t, []bool{true, true, false}, woken)
	})
}
