package host_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/plugins/schema"
	"github.com/hypha-host/hypha/sdk"
)

func TestRuleForAWholeKeyAppliesToItsHash(t *testing.T) {
	h, err := host.Start(t.Context(), host.Config{
		StateDir: t.TempDir(), Open: true, InProcess: true, Stock: []sdk.Plugin{schema.Plugin()},
		PluginSettings: map[string]map[string]any{"schema": {"rules": []any{map[string]any{"prefix": "epoch", "schema": `{"type": "integer"}`}}}},
	})
	require.NoError(t, err)
	defer h.Close()
	id, err := dht.KeyID("epoch")
	require.NoError(t, err)
	require.ErrorContains(t, h.DHT().Store(t.Context(), dht.Entry{Key: id, Value: "ten", Expires: time.Now().Add(time.Hour)}), "does not fit the schema")
	require.NoError(t, h.DHT().Store(t.Context(), dht.Entry{Key: id, Value: 10, Expires: time.Now().Add(time.Hour)}))
}

func TestOpenHostBlamesOpenForWhatItLacks(t *testing.T) {
	cfg := host.Config{StateDir: t.TempDir(), Open: true, Roles: []string{"scheduler"}}
	h, err := host.Start(t.Context(), cfg)
	require.NoError(t, err)
	require.ErrorContains(t, admin.Call(t.Context(), cfg.StateDir, http.MethodGet, "/jobs", nil, nil), "--open")
	require.NoError(t, h.Close())
	cfg.Datasets = t.TempDir()
	_, err = host.Start(t.Context(), cfg)
	require.ErrorContains(t, err, "--open")
}
