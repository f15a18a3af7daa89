/* HYMOD, a rainfall-runoff model. It reads parameters.txt, and the days of weather.txt ("rain evaporation", in mm),
   and prints the discharge in litres a second for each day after the warm-up. Usage: hymod WARM_UP_DAYS */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define LITRES_PER_SECOND (1.783e6 / 86400) /* for 1 mm a day on the catchment's 1.783 km2 */

/* A linear store: it takes the inflow, and gives up the share `rate` of what it then holds. */
static double drain(double *store, double inflow, double rate) {
    double outflow = rate * (*store + inflow);
    *store += inflow - outflow;
    return outflow;
}

int main(int argc, char **argv) {
    double cmax, bexp, alpha, ks, kq, rain, evaporation, soil = 0, slow = 0, quick[3] = {0};
    FILE *parameters = fopen("parameters.txt", "r"), *weather = fopen("weather.txt", "r");
    if (argc != 2 || !parameters || !weather ||
        fscanf(parameters, " cmax %lf bexp %lf alpha %lf ks %lf kq %lf", &cmax, &bexp, &alpha, &ks, &kq) != 5)
        return 1;
    double power = bexp + 1, capacity = cmax / power;
    for (int day = 0; fscanf(weather, "%lf %lf", &rain, &evaporation) == 2; day++) {
        double level = cmax * (1 - pow(fmax(1 - soil / capacity, 0), 1 / power));
        double wet = capacity * (1 - pow(fmax(1 - (level + rain) / cmax, 0), power));
        double excess = fmax(rain - (wet - soil), 0), flow = alpha * excess;
        soil = fmax(wet * (1 - evaporation / capacity), 0);
        for (int i = 0; i < 3; i++) flow = drain(&quick[i], flow, kq);
        flow += drain(&slow, (1 - alpha) * excess, ks);
        if (day >= atoi(argv[1])) printf("%.10g\n", flow * LITRES_PER_SECOND);
    }
}
