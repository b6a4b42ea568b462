!> The options of the DYNO core, and what it counts. The defaults are the guide's.
module dynowrap_flow_settings
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: sizes_or_ones

   integer, parameter, public :: integrator_vode = 0, integrator_ddassl = 1
   integer, parameter, public :: integrator_automatic = 2  !! Runge-Kutta, then VODE once it meets stiffness.
   integer, parameter, public :: optimiser_slsqp = 0  !! Any other is the augmented Lagrangian method.
   integer, parameter, public :: interpolation_left = 0, interpolation_linear = 1, interpolation_quadratic = 2, &
                                 interpolation_cubic = 3
   integer, parameter, public :: interpolation_native = 4  !! The integrator's own polynomials, none thinned out.
   integer, parameter, public :: interpolation_none = 5    !! Keep no history: the states are needed at marks alone.

   type, public :: flow_settings_t
      real(wp) :: rtol = 1e-7_wp, atol = 1e-7_wp
      real(wp) :: adjoint_slack = 1        !! The backward sweep's tolerances are this many times wider.
      real(wp) :: tolerance = 1e-5_wp      !! Of the optimiser.
      real(wp) :: cost_variation = 0       !! A floor on the scaled cost's size, which a warm start does not show.
      integer :: max_line_search = 40, max_iterations = 999
      integer :: max_saved = 200           !! States kept on one interval; more are thinned out.
      integer :: max_steps = 100000        !! On one interval.
      real(wp) :: max_step = huge(1.0_wp)
      real(wp) :: audit = huge(1.0_wp)     !! How far apart rates that cannot be bounded are sampled within a step.
      real(wp) :: shortcut = 0             !! The stepper's.
      logical :: following = .false.       !! Tolerances follow the solution, in place of `atol` and the sizes below.
      integer :: interpolation = interpolation_cubic
      logical :: reintegrate = .false.     !! Keep one interval's states at a time, and compute them again going back.
      logical :: differences = .false.     !! Gradients by differences instead of adjoints.
      logical :: central = .false.         !! Whether those differences are central.
      logical :: fall_back = .false.       !! Use them too wherever the adjoints fail, as at an infinite slope.
      integer :: integrator = integrator_vode
      integer :: optimiser = optimiser_slsqp
      !> Typical sizes, 1 if left out, by which tolerances are multiplied: of the states, of one interval's u and
      !> then p, and of the functionals (0:n_constraints).
      real(wp), allocatable :: state_size(:), input_size(:), row_size(:)
   end type flow_settings_t

   type, public :: flow_counters_t
      integer :: iterations = 0
      integer :: forward_passes = 0, backward_sweeps = 0, reintegrations = 0
      integer :: forward_steps = 0, backward_steps = 0
      integer :: rates = 0, jacobians = 0
      integer :: adjoints = 0           !! The most functionals that one sweep carried.
      integer :: saved_on_interval = 0  !! The most states kept on one interval,
      integer :: saved = 0              !! and at one time.
   end type flow_counters_t
contains
   !> Sizes that may have been left out.
   pure function sizes_or_ones(sizes, n) result(filled)
      real(wp), allocatable, intent(in) :: sizes(:)
      integer, intent(in) :: n
      real(wp) :: filled(n)

      filled = 1
      if (allocated(sizes)) filled = sizes
   end function sizes_or_ones
end module dynowrap_flow_settings
