"""Equations in many styles, written for these tests. The values are invented."""

SIR = {"S": "-beta*S*I/(S + I + R)", "I": "beta*S*I/(S + I + R) - gamma*I", "R": "gamma*I"}
MASS_ACTION = {"S": "-beta*S*I", "I": "beta*S*I - gamma*I", "R": "gamma*I"}
FIXED_N = {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I"}
SI = {"S": "-beta*S*I", "I": "beta*S*I - gamma*I"}

# The text, its right-hand sides, and R0 where the text has the values for it
READ = {
    "cases": (
        r"""\begin{equation}\label{sys}
        \begin{cases}
        \dot S = -\beta SI, \\
        \dot{I} = \beta S I -
           \gamma I,\\
        \dot R(t)=\gamma I(t).
        \end{cases}
        \end{equation}""",
        MASS_ACTION,
        None,
    ),
    "array": (
        r"""\[ \left\{ \begin{array}{rcl}
        \dfrac{\mathrm{d}S}{\mathrm{d}t} & = & -\beta\,S\,\dfrac{I}{N} \\[2mm]
        \dfrac{{\rm d}I}{{\rm d}t} & = & \beta S\frac IN \\
          & & {} - \gamma I \\
        \dfrac{\text{d} R}{\text{d} t} & = & \gamma I
        \end{array} \right. \]
        with $S(0) = 999$, $I(0)=1$ and $R(0) = 0$. We take $\beta = 0.3 \text{ day}^{-1}$ and $1/\gamma = 10$ days.""",
        SIR,
        3,
    ),
    "document": (
        r"""\documentclass[a4paper]{article}
        \usepackage[margin=1in]{geometry}
        \newcommand{\ddt}[1]{\frac{d#1}{dt}}
        \newcommand{\Rz}{\mathcal{R}_0}
        \def\b{\beta}
        \begin{document}
        \section{The model (SIR)}
        Let $S(t)$, $I(t)$ and $R(t)$ be the classes; 95\% recover~\cite{km}. Then
        \begin{eqnarray}
        \ddt{S} &=& -\b S I/N \\ % a comment = with signs
        \ddt{I} &=& \b S I/N - \gamma I \\
        \ddt{R} &=& \gamma I
        \end{eqnarray}
        where $N = S+I+R$, so that $\frac{dN}{dt} = 0$. Hence $\Rz = \rho(FV^{-1})$, and at $\frac{dI}{dt} = 0$
        \begin{itemize}
        \item $\beta = 5 \times 10^{-1}$,
        \item $\gamma = \frac14$,
        \item $N = 10{,}000$, $I(0) = 1$, $S(0) = N - I(0)$.
        \end{itemize}
        \end{document}""",
        SIR,
        2,
    ),
    "MathType": (
        r"\frac{{dS}}{{dt}} = - \beta {S}{I} \hfill \\ \frac{{dI}}{{dt}} = \left( {{\beta}S - \gamma } \right){I}",
        SI,
        None,
    ),
    "one line": (r"$S' = -\beta SI, \quad I' = \beta SI - \gamma I \qquad R' = \gamma I$", MASS_ACTION, None),
    "braces under terms": (
        r"\frac{d}{dt} S(t) = -\underbrace{\beta S I}_{\text{new cases}} \\"
        r"\frac{d}{dt} I(t) = \underbrace{\beta SI}_{\mathcal{F}} - \underbrace{\gamma I}_{\mathcal{V}}",
        SI,
        None,
    ),
    "force of infection": (
        r"""\begin{align}
        \dot{S}_h &= \Pi - \lambda_h(t) S_h - \mu S_h \\
        \dot{I_h} &= \lambda_h(t) S_h - \bigl(\mu + \gamma\bigr) I_h
        \end{align}
        where the force of infection is given by
        \begin{equation} \lambda_h(t) = \frac{\beta
            I_h}{S_h + I_h}. \end{equation}""",
        {"S_h": "Pi - beta*I_h*S_h/(S_h + I_h) - mu*S_h", "I_h": "beta*I_h*S_h/(S_h + I_h) - (mu + gamma)*I_h"},
        None,
    ),
    "powers": (
        r"S' = A - k I^p S^q - \mu S \\ I' = kI^pS^q - \frac{c I^2}{K^p + I^p} - \mu e^{-\mu\tau} I",
        {"S": "A - k*I^p*S^q - mu*S", "I": "k*I^p*S^q - c*I^2/(K^p + I^p) - mu*exp(-mu*tau)*I"},
        None,
    ),
    "own function": (
        r"S' = -g(I) S \\ I' = g(I) S - \gamma I \\ g(x) = \frac{\beta x}{1 + \alpha x}",
        {"S": "-beta*I*S/(1 + alpha*I)", "I": "beta*I*S/(1 + alpha*I) - gamma*I"},
        None,
    ),
    "value by cases": (
        r"""S' = -\beta(t) S I \\ I' = \beta(t) SI - \gamma I \\
        \beta(t) = \begin{cases} b_0, & 0 \le t < 30 \\ b_1, & t \geq 30. \end{cases}""",
        {"S": "-ifelse(t < 30, b_0, b_1)*S*I", "I": "ifelse(t < 30, b_0, b_1)*S*I - gamma*I"},
        None,
    ),
    "two meanings of pi": (
        r"S' = \pi - \beta(1 + a\cos 2\pi t) SI - \mu S \\ I' = \beta \left[1 + a\cos(2\pi t)\right] SI - \mu I",
        {"S": "pi - beta*(1 + a*cos(8*atan(1)*t))*S*I - mu*S", "I": "beta*(1 + a*cos(8*atan(1)*t))*S*I - mu*I"},
        None,
    ),
    "accents": (
        r"\frac{d\tilde{s}}{d\tau} = -\hat\beta \tilde{s} i \\ \frac{di}{d\tau} = \hat{\beta}\tilde s i - i",
        {"s_tilde": "-beta_hat*s_tilde*i", "i": "beta_hat*s_tilde*i - i"},
        None,
    ),
    "unicode": (
        "dS/dt = Λ − βSI/N − μS\ndE/dt = βSI/N − (σ+μ)E\ndI/dt = σE − (γ+δ₁+μ)I\nN = S+E+I",
        {
            "S": "Lambda - beta*S*I/(S + E + I) - mu*S",
            "E": "beta*S*I/(S + E + I) - (sigma + mu)*E",
            "I": "sigma*E - (gamma + delta_1 + mu)*I",
        },
        None,
    ),
    "word processor": ("𝑑𝑆/𝑑𝑡=−𝛽𝑆𝐼\n𝑑𝐼/𝑑𝑡=𝛽𝑆𝐼−𝛾𝐼\n𝑑𝑅/𝑑𝑡=𝛾𝐼", MASS_ACTION, None),
    "dots above": ("Ṡ = −β·S·I\nİ = β·S·I − γ·I\nṘ = γ·I", MASS_ACTION, None),
    "run together": (
        "S' = bN - aSI - dS\nI' = aSI - (d + r)I\nN = S + I",
        {"S": "b*(S + I) - a*S*I - d*S", "I": "a*S*I - (d + r)*I"},
        None,
    ),
    "spelt out": ("dS/dt = -beta S I\ndI/dt = betaSI - gamma I\ndR/dt = gamma I", MASS_ACTION, None),
    "subscripts run together": (
        "dS_h/dt = -β_hS_hI_v\ndI_h/dt = β_hS_hI_v - γI_h\ndI_v/dt = β_v I_h(1 - I_v) - μ_vI_v",
        {"S_h": "-beta_h*S_h*I_v", "I_h": "beta_h*S_h*I_v - gamma*I_h", "I_v": "beta_v*I_h*(1 - I_v) - mu_v*I_v"},
        None,
    ),
    "lecture notes": (
        """The SIR model (Kermack and McKendrick)
        --------------------------------------
        1. Susceptible: dS/dt = -beta*S*I/N   (susceptible)
        2. Infected: dI/dt = beta*S*I/N
                             - gamma*I
        3. dR/dt = gamma*I, t > 0

        - S is the number who are susceptible
        - beta = 0.4 per day (contact rate)
        - the recovery rate gamma = 1/5 = 0.2
        - N = 1,000,000 people""",
        FIXED_N,
        2,
    ),
    "named fluxes over lines": (
        "dS/dt = -infections\ndI/dt = infections\n   - recoveries\ninfections = beta*S*I\nrecoveries = gamma*I",
        SI,
        None,
    ),
    "eliminated class": (
        "s' = -beta*s*i + omega*r\ni' = beta*s*i - gamma*i\ns + i + r = 1",
        {"s": "-beta*s*i + omega*(1 - s - i)", "i": "beta*s*i - gamma*i"},
        None,
    ),
    "class left out of the total": (
        "dS/dt = -beta*S*I/N; dI/dt = beta*S*I/N - gamma*I; N = S + I + R",
        {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
        None,
    ),
    "one equation": (
        "dI/dt = beta*I*(N - I)/N - gamma*I\nbeta = 3, gamma = 2, N = 50",
        {"I": "beta*I*(N - I)/N - gamma*I"},
        1.5,
    ),
    "deSolve script": (
        """library(deSolve)
        rm(list = ls())
        N <- 1000
        sir.model <- function(time, state, parameters) {
          with(as.list(c(state, parameters)), {
            N <- S + I + R   # everyone
            dS <- -beta * S * I / N
            dI <- beta * S * I / N -
              gamma * I
            dR <- gamma * I
            return(list(c(dS, dI, dR), prevalence = I / N))
          })
        }
        init <- c(S = N - 1, I = 1, R = 0)
        other <- c(beta = 9, gamma = 1)
        parms = c(beta = .5,
                  gamma = 1/4)
        out <- as.data.frame(ode(y = init, times = seq(0, 100, by = 1), func = sir.model, parms = parms))
        plot(out$time, out$I, type = "l", main = "It's done")""",
        SIR,
        2,
    ),
    "deSolve by position": (
        """sirmod = function(t, y, parms)
        {
          S = y[1]; I = y[2]; R = y[3]
          beta = parms["beta"]
          gamma = parms[["gamma"]]
          N = parms$N
          dSdt = -beta*S*I/N
          dIdt = beta*S*I/N - gamma*I
          dRdt = gamma*I
          res = c(dSdt, dIdt, dRdt)
          list(res)
        }
        p = list(N = 1, beta = 2, gamma = 1/2)
        p$beta = 3
        start = c(0.999, 0.001, 0)
        out = lsoda(start, times, sirmod, p)""",
        FIXED_N,
        6,
    ),
    "R with a branch": (
        """f <- function(t, x, p) with(as.list(c(x, p)), {
          if (t >= t.lock && t < 60) {
            b <- beta * (1 - vac.eff)
          } else {
            b <- beta
          }
          if (t > 90) gamma <- 2 * gamma
          list(c(-b*S*I, b*S*I - gamma*I))
        })
        ode(c(S = 1, I = 0.1), 0:9, f, NULL)""",
        {
            "S": "-ifelse(t >= t_lock and t < 60, beta*(1 - vac_eff), beta)*S*I",
            "I": "ifelse(t >= t_lock and t < 60, beta*(1 - vac_eff), beta)*S*I - ifelse(t > 90, 2*gamma, gamma)*I",
        },
        None,
    ),
    "R with a helper": (
        """beta <- function(t) b0 * (1 + b1 * sin(2 * pi * t / 365))
        f <- function(t, y, p) {
          with(as.list(c(y, p)), {
            new <- beta(t) * S * I * (t > 5)
            dS <- -new
            dI <- new - gamma * I
            list(c(dS, dI))
          })
        }""",
        {
            "S": "-b0*(1 + b1*sin(8*atan(1)*t/365))*S*I*(t > 5)",
            "I": "b0*(1 + b1*sin(8*atan(1)*t/365))*S*I*(t > 5) - gamma*I",
        },
        None,
    ),
    "bare body": (
        "dS <- -beta*S*I\ndI <- beta*S*I - gamma*I\ndR <- gamma*I\nbeta <- 2\ngamma <- 1\nS <- 4",
        MASS_ACTION,
        8,
    ),
    "bare assignments": ("dSdt = -beta*S*I\ndRdt = gamma*I\ndIdt = -dSdt - dRdt", MASS_ACTION, None),
    "odeint script": (
        '''import numpy as np
from scipy.integrate import odeint

N = 1_000
I0, R0 = 1, 0
S0 = N - I0 - R0
beta, gamma = 0.2, 1./10
fast = 0.5
t = np.linspace(0, 160, 160)

def deriv(y, t, N, beta, gamma):
    """The SIR model: dS/dt = -beta S I / N."""
    S, I, R = y
    dSdt = -beta * S * I / N
    dIdt = beta * S * I / N \\
        - gamma * I
    dRdt = gamma * I
    return dSdt, dIdt, dRdt

y0 = S0, I0, R0
ret = odeint(deriv, y0, t, args=(N, fast, gamma))
S, I, R = ret.T
for beta in [1, 2]:
    plt.plot(t, S/1000, 'b', alpha=0.5, label=f"{beta}")''',
        FIXED_N,
        5,
    ),
    "solve_ivp with a dictionary": (
        """params = {"beta": 0.6, 'gamma': 0.2}
def rhs(t: float, y: np.ndarray, p: dict) -> list[float]:
    S = y[0]
    I = y[1]
    R = y[2]
    N = np.sum(y)
    force = p["beta"] * I / N
    return np.array([
        -force * S,
        force * S - p['gamma'] * I,
        p["gamma"] * I,
    ])
sol = solve_ivp(rhs, (0, 100), [99, 1, 0], args=(params,), rtol=1e-8)""",
        SIR,
        3,
    ),
    "filled vector": (
        """beta = 1.5
gamma = 0.5
INPUT = (0.9, 0.1)
def diff_eqs(V, t):
    Y = np.zeros((2))
    Y[0] = -beta * V[0] * V[1]
    Y[1] = beta * V[0] * V[1] - gamma * V[1]
    return Y
RES = spi.odeint(diff_eqs, INPUT, t_range)""",
        {"V_0": "-beta*V_0*V_1", "V_1": "beta*V_0*V_1 - gamma*V_1"},
        3,
    ),
    "python with a branch": (
        """def contact(t):
    if t < 20:
        return b0
    elif t < 40: return b1
    return b0 * np.exp(-k * t)

def model(t, z, theta):
    S, I = z
    gamma, mu = theta
    rate = gamma if t < 10 else 2 * gamma
    dS = -contact(t) * S * I
    dI = contact(t) * S * I
    dI -= rate * I + mu * I**2
    return [dS, dI]""",
        {
            "S": "-(b0 if t < 20 else b1 if t < 40 else b0*exp(-k*t))*S*I",
            "I": "(b0 if t < 20 else b1 if t < 40 else b0*exp(-k*t))*S*I - ifelse(t < 10, 1, 2)*gamma*I - mu*I^2",
        },
        None,
    ),
    "method": (
        """class SIR:
    def __init__(self, beta, gamma):
        self.beta = beta
    def rhs(self, t, y):
        S, I = y
        return [-self.beta*S*I, self.beta*S*I - self.gamma*I]""",
        SI,
        None,
    ),
    "odin in a script": (
        """gen <- odin::odin({
          deriv(S) <- -beta * S * I
          deriv(I) <- beta * S * I - gamma * I
          initial(S) <- 10
          initial(I) <- I_ini
          I_ini <- user(1)
          beta <- user(0.1)
          gamma <- user()
        })
        mod <- gen$new(gamma = 0.5, beta = 0.2)
        y <- mod$run(seq(0, 10))""",
        SI,
        4.4,
    ),
    "odin with a choice": (
        "deriv(S) <- -b * S * I\nderiv(I) <- b * S * I - gamma * I\nb <- if (t > 10) b1 else b0",
        {"S": "-ifelse(t > 10, b1, b0)*S*I", "I": "ifelse(t > 10, b1, b0)*S*I - gamma*I"},
        None,
    ),
    "Madonna in any case": (
        """METHOD Stiff
        d/dt(S) = -Beta*s*I
        d/dt(I) = BETA*S*i - gamma*I
        INIT S = 99
        init i = 1
        beta = IF TIME < 30 THEN b0 ELSE b0*EXP(-k)
        DISPLAY S, I""",
        {"S": "-ifelse(t < 30, b0, b0*exp(-k))*S*I", "I": "ifelse(t < 30, b0, b0*exp(-k))*S*I - gamma*I"},
        None,
    ),
    "XPP": ("s'=-b*s*i\ni'=b*s*i-g*i\npar b=2,g=0.5\ninit s=1,i=0.1\ndone", {"s": "-b*s*i", "i": "b*s*i - g*i"}, 4.4),
    "MATLAB": (
        """function dy = sir(t, y)
% two classes
beta = 2; gamma = 1;
S = y(1); I = y(2);
dy = zeros(2,1);
dy(1) = -beta*S*I;
dy(2) = beta*S.*I - ...
   gamma*I;
end""",
        SI,
        None,
    ),
    "Julia": (
        """function sir!(du, u, p, t)
    (S, I) = u
    (β, γ) = p
    du[1] = -β*S*I
    du[2] = β*S*I - γ*I
    nothing
end
prob = ODEProblem(sir!, [2.0, 0.1], (0.0, 9.0), [0.5, 0.25])""",
        SI,
        4.2,
    ),
}

_REST = "\nI' = b*S*I - g*I"
_R = "f <- function(t, y, p) {{\n  S <- y[1]\n  I <- y[2]\n  dS <- -b*S*I\n  dI <- b*S*I - g*I\n{}\n}}"

# The text, and words of its refusal
REFUSED = {
    "sum": (r"\frac{dS_i}{dt} = -S_i \sum_{j=1}^n \beta_{ij} I_j", "arrays"),
    "index": (r"S_i' = -\beta_i S_i I_i, \\ I_i' = \beta_i S_i I_i, \quad i = 1, \dots, n", "arrays"),
    "PDE": (r"\frac{\partial S}{\partial t} + \frac{\partial S}{\partial a} = -\mu S", "partial"),
    "delay": (r"S' = -\beta S I(t-\tau) \\ I' = \beta S I(t - \tau)", "delays"),
    "integral": (r"S' = -S \int_0^t I(s) ds", "integrals"),
    "fractional": (r"{}^C D_t^\alpha S(t) = -\beta S I", "fractional"),
    "discrete": ("S(t+1) = S(t) - b*S(t)*I(t)", "discrete"),
    "second derivative": ("S'' = -b*S" + _REST, "first derivative"),
    "scaled derivative": (r"S' = -bSI \\ \epsilon \frac{dI}{dt} = bSI", "first derivative"),
    "PDF in lines": ("dS\ndt = −βSI\nN\ndI\ndt = βSI\nN − γI", "PDF"),
    "PDF in a line": ("dS dt = − βSI N , dI dt = βSI N − γI", "PDF"),
    "PDF fonts": ("dS/dt ¼ bSI þ gI", "PDF"),
    "fraction over lines": ("S' = -b S I\nN" + _REST, "no sign"),
    "lost letter": ("dS/dt = -?SI\ndI/dt = ?SI - ?I", "punctuation"),
    "dot as a product": ("S' = -b . S . I" + _REST, "punctuation"),
    "above or below": ("S' = -b S/a I" + _REST, "above or below"),
    "condition": (r"S' = -\beta SI, \quad t \neq nT \\ I' = \beta SI", "condition"),
    "condition in words": ("S' = -b*S*I if t < 5" + _REST, "condition"),
    "unknown function": (r"S' = -f(S, I) \\ I' = f(S, I)", "not defined"),
    "unknown function of one": (r"S' = -\beta(I) S \\ I' = \beta(I) S", "not defined"),
    "unknown command": (r"S' = -\beta S \otimes I", "not expected"),
    "open bracket": ("S' = -b*(S*I" + _REST, "not closed"),
    "two systems": ("S' = -b*S*I" + _REST + "\nS' = -c*S*I", "one system"),
    "two values": ("S' = -b*S*I" + _REST + "\nb = 1\nb = 2", "differ"),
    "no separator": ("S' = -b*S*I I' = b*S*I", "not"),
    "decimal comma": ("S' = -b*S*I" + _REST + "\nb = 0,3", "point for decimals"),
    "percentage": ("S' = -b*S*I" + _REST + "\nb = 30%", "percentage"),
    "million": ("S' = -b*S*I" + _REST + "\nS(0) = 5 million", "figures"),
    "mixed units": ("S' = -b*S*I" + _REST + "\nb = 2 per week\ng = 0.1/day", "not converted"),
    "circle": ("S' = -b*S*I" + _REST + "\nb = g\ng = 2*b", "circle"),
    "zero": ("S' = -S/0", "division by zero"),
    "not raw": ("\frac{dS}{dt} = -\beta S", "r before"),
    "prose": ("No equations are here.", "No differential equation"),
    "wrong order": (_R.format("list(c(dI, dS))"), "order of the states"),
    "line of its own": (_R.format("+ w*S\nlist(c(dS, dI))"), "not part of"),
    "loop": (_R.format("for (k in 1:3) dI <- dI + k\nlist(c(dS, dI))"), "loops"),
    "clipping": (_R.format("y[y < 0] <- 0\nlist(c(dS, dI))"), "arrays"),
    "slices": (
        "def f(y, t):\n    S = y[:3]\n    I = y[3:]\n    dS = -S * (C @ I)\n    dI = -dS\n    return [dS, dI]",
        "arrays",
    ),
    "odin arrays": ("deriv(S[]) <- -lambda[i] * S[i]\ndim(S) <- 3", "arrays"),
    "odin steps": ("update(S) <- S - n_SI", "discrete"),
    "nested": ("S' = " + "(" * 101 + "S" + ")" * 101, "nested over 100"),
    "long": ("S' = -S" + " " * 1_000_000, "1 MB"),
    "doubling": ("S' = -a0*S\n" + "".join(f"a{i} = a{i + 1}^2 + a{i + 1}\n" for i in range(40)), "too large"),
    "huge power": ("S' = -9^(9^(9^9))*S", "too large"),
    "macro without end": (r"\def\aa{\aa\aa} S' = \aa", "without end"),
}
