package launcher

func landlockVersion() int { return 0 }

func shieldHost() error { return nil }

func (*confinement) apply(string) error { return nil }

func allowThreadNames() error { return nil }
