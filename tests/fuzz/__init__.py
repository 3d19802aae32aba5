HARNESSES = ("feed", "iso15022", "ctci", "mqtt", "decisions")
