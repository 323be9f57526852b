from lapso_torch.cli import main


def lapso(*words):
    return main([str(word) for word in words])
