package diloco

import (
	"strings"
	"testing"
)

func TestMalformedModelIsNamed(t *testing.T) {
	for want, edit := range map[string]func(*Model){
		"no Step":                         func(m *Model) { m.Step = nil },
		`"a.weight" twice`:                func(m *Model) { m.Tensors[1].Name = "a.weight" },
		`"b.weight" has the shape [301]`:  func(m *Model) { m.Tensors[1].Shape = []int{301} },
		`list only "a.weight"`:            func(m *Model) { m.Tensors[1].Values = m.Tensors[0].Values[:300] },
		`"norm.variance" has the shape`:   func(m *Model) { m.Tensors[3].Kind = Counter },
		`"b.weight" is of the unknown Ki`: func(m *Model) { m.Tensors[1].Kind = 9 },
	} {
		m := smallModel()
		edit(&m)
		if _, err := m.prepared(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestDifferenceFromTheJobsModelNamesTheTensor(t *testing.T) {
	for want, edit := range map[string]func(*Model){
		`"a.weight" is a weight tensor, F32 [256 2], but in the job's it is a weight tensor, F32 [2 256]`: func(m *Model) {
			m.Tensors[0].Shape = []int{256, 2}
		},
		`"b.weight" is a frozen tensor`:                func(m *Model) { m.Tensors[1].Kind = Frozen },
		`trainer's model has the tensor "c"`:           func(m *Model) { m.Tensors[1].Name = "c" },
		`job's model has the tensor "norm.variance", `: func(m *Model) { m.Tensors = m.Tensors[:3] },
	} {
		m := smallModel()
		edit(&m)
		if err := m.matches(infos(smallModel())); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestOnlyKnownCodecsHaveDefaults(t *testing.T) {
	for _, codec := range codecs {
		if rate, momentum, ok := OuterDefaults(codec); ok == (codec == "topk/2") || ok && rate <= 0 || momentum >= 1 {
			t.Errorf("%s: %v, %v, %v", codec, rate, momentum, ok)
		}
	}
	if _, _, ok := OuterDefaults("zip"); ok {
		t.Error("zip has defaults")
	}
}
