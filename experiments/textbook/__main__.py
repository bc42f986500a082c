from experiments import report, textbook
from experiments.textbook import coupling, ising, kernels

if __name__ == "__main__":
    report.main(textbook.__doc__, *coupling.ALL, ising.clumping, *kernels.ALL)
