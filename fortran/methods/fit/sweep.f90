!> Integrates one run and samples what is measured, with its derivatives by the run's unknowns.
module dynowrap_fit_sweep
   use dynowrap_algebraic, only: solve_algebraic
   use dynowrap_fit_jumps, only: jumps_t
   use dynowrap_fit_run, only: plant_t, run_t
   use dynowrap_fit_sensitivity, only: sensitivity_t
   use dynowrap_fit_tolerances, only: tolerances_t
   use dynowrap_integrators, only: new_stepper, method_automatic
   use dynowrap_kinds, only: wp, is_finite
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_integration_failed, status_not_finite, status_too_large
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private

   !> The unknowns of a whole fit.
   type, public :: unknowns_t
      real(wp), allocatable :: values(:), lower(:), upper(:)
      real(wp), allocatable :: typical(:)  !! The size of each; 0 if it has none yet.
   end type unknowns_t

   type, public :: sweep_t
      type(plant_t) :: plant
      type(tolerances_t) :: tolerances
      integer :: max_steps = huge(1)
      ! Results. Along the second axis come the values, then their derivatives.
      real(wp), allocatable :: samples(:, :, :)  !! (outputs, 0:, times)
      real(wp), allocatable :: y(:, :)           !! (n, 0:) At the end.
      real(wp), allocatable :: x0(:)             !! With consistent algebraic entries.
      real(wp) :: t = 0                          !! How far the integration got.
      integer :: steps = 0
      type(sensitivity_t), private :: system
      class(stepper_t), allocatable, private :: stepper
      type(jumps_t), private :: jumps
      logical, private :: differenced = .false.  !! Whether any of the plant's functions is a callback.
      integer, private :: sampled = 0
      real(wp), private :: last_event = 0
   contains
      procedure :: integrate
   end type sweep_t
contains
   recursive subroutine integrate(self, run, unknowns, differentiate, monitor, status)
      class(sweep_t), target, intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      logical, intent(in) :: differentiate
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      integer :: piece, pieces

      self%t = run%knots(1)
      self%last_event = self%t
      self%steps = 0
      self%sampled = 0
      self%jumps%system => self%system
      call reserve(self, run, merge(size(run%unknowns()), 0, differentiate), status)
      if (status == status_ok) call set_out(self, run, unknowns, status)
      pieces = size(run%knots) - 1
      do piece = 1, pieces
         if (status == status_ok) call monitor%poll(status)
         if (status /= status_ok) return
         self%system%piece = run%knots(piece:piece + 1)
         self%system%inputs = run%inputs(:, :, piece)
         if (self%plant%discrete) then
            call map_piece(self, run, piece == pieces, status)
         else
            call integrate_piece(self, run, unknowns, piece, monitor, status)
         end if
      end do
      if (status == status_ok) call sample(self, run, huge(1.0_wp), .false., status)
   end subroutine integrate

   subroutine reserve(self, run, columns, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      integer, intent(in) :: columns
      integer, intent(out) :: status

      if (allocated(self%samples)) deallocate (self%samples)
      if (allocated(self%y)) deallocate (self%y)
      allocate (self%samples(size(run%measured, 1), 0:columns, size(run%times)), self%y(size(run%x0), 0:columns), &
                stat=status)
      if (status /= 0) status = status_too_large
      if (status /= status_ok .or. self%system%copies == columns + 1) return
      self%system%dynamics => self%plant%dynamics
      self%tolerances%algebraic = self%plant%algebraic
      self%jumps%rules = self%plant%events
      call self%system%set_shape(size(run%x0), status, algebraic=self%plant%algebraic, copies=columns + 1)
      if (status == status_ok) call new_stepper(method_automatic, self%stepper, status)
      if (status == status_ok) call self%stepper%prepare(self%system, self%tolerances%rtol, [1.0_wp], status)
      if (status == status_ok) call self%jumps%prepare(self%plant%events%direction, size(run%x0), status)
      if (status /= status_ok) self%system%copies = 0
   end subroutine reserve

   !> Give the parameters their values, and y its initial value.
   recursive subroutine set_out(self, run, unknowns, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      integer, intent(out) :: status
      integer :: before_p, column, i

      before_p = self%plant%dynamics%n_in - size(run%p)
      self%system%point = [spread(0.0_wp, 1, before_p), run%p]
      self%system%unknown_at = spread(0, 1, size(self%system%point))
      self%y = 0
      self%y(:, 0) = run%x0
      column = 0
      do i = 1, size(run%p)
         if (run%p_unknown(i) == 0) cycle
         column = column + 1
         self%system%point(before_p + i) = unknowns%values(run%p_unknown(i))
         self%system%unknown_at(before_p + i) = column
      end do
      do i = 1, size(run%x0)
         if (run%x0_unknown(i) == 0) cycle
         column = column + 1
         self%y(i, 0) = unknowns%values(run%x0_unknown(i))
         if (size(self%y, 2) > 1) self%y(i, column) = 1
      end do
      status = status_ok
      if (associated(run%initial)) call apply_initial(self, run, unknowns, status)
      if (status /= status_ok) return
      associate (columns => run%unknowns())
         call self%tolerances%begin(self%y(:, 0), run%sizes, unknowns%typical(columns(:size(self%y, 2) - 1)))
      end associate
      call guide_all_differences(self, run, unknowns)
      self%x0 = self%y(:, 0)
      self%stepper%rtol = self%tolerances%rtol
      if (self%plant%algebraic > 0) call settle_algebraic(self, run, unknowns, status)
   end subroutine set_out

   !> Algebraic guesses may be far off, so they must not set the tolerances.
   recursive subroutine settle_algebraic(self, run, unknowns, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      integer, intent(out) :: status

      associate (system => self%system, n => size(run%x0), columns => run%unknowns())
         system%piece = run%knots(:2)
         system%inputs = run%inputs(:, :, 1)
         call system%place(system%inside(self%t), self%x0)
         call solve_algebraic(system%dynamics, system%point, n - system%algebraic + 2, system%algebraic, status)
         if (status /= status_ok) return
         self%x0 = system%point(2:n + 1)
         self%y(:, 0) = self%x0
         where (abs(self%y(:, 0)) < 1e-12_wp*maxval(abs(self%x0)) .and. .not. system%differential(:n)) self%y(:, 0) = 0
         call self%tolerances%begin(self%y(:, 0), run%sizes, unknowns%typical(columns(:size(self%y, 2) - 1)))
         self%y(:, 0) = self%x0
      end associate
   end subroutine settle_algebraic

   recursive subroutine apply_initial(self, run, unknowns, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      integer, intent(out) :: status
      real(wp) :: entries(size(run%initial%rows))
      integer :: before_p, column, k

      before_p = size(self%system%point) - size(run%p)
      call guide_differences(run%initial, run, unknowns, [real(wp) ::])
      call run%initial%sparse_jacobian(self%system%point(before_p + 1:), self%y(:, 0), entries, status)
      if (status /= status_ok .or. size(self%y, 2) == 1) return
      do k = 1, size(entries)
         column = self%system%unknown_at(before_p + run%initial%columns(k))
         if (column > 0) self%y(run%initial%rows(k), column) = entries(k)
      end do
   end subroutine apply_initial

   subroutine guide_all_differences(self, run, unknowns)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      real(wp) :: sizes(1 + size(run%x0))
      integer :: k

      sizes = [max(run%knots(size(run%knots)) - run%knots(1), tiny(1.0_wp)), 1e-2_wp*self%tolerances%peak]
      call guide(self%plant%dynamics)
      if (associated(self%plant%observe)) call guide(self%plant%observe)
      do k = 1, size(self%plant%events)
         call guide(self%plant%events(k)%condition)
         if (associated(self%plant%events(k)%jump)) call guide(self%plant%events(k)%jump)
      end do
   contains
      subroutine guide(model)
         class(model_t), intent(inout) :: model

         if (model%exact) return
         self%differenced = .true.
         call guide_differences(model, run, unknowns, sizes)
      end subroutine guide
   end subroutine guide_all_differences

   !> Tell a callback the sizes of its first inputs, and the sizes and bounds of the unknown parameters.
   subroutine guide_differences(model, run, unknowns, sizes)
      class(model_t), intent(inout) :: model
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      real(wp), intent(in) :: sizes(:)
      integer :: i

      model%typical(:size(sizes)) = sizes
      do i = 1, size(run%p)
         associate (at => model%n_in - size(run%p) + i, j => run%p_unknown(i))
            model%typical(at) = 1
            model%lower(at) = -huge(1.0_wp)
            model%upper(at) = huge(1.0_wp)
            if (j == 0) cycle
            if (unknowns%typical(j) > 0) model%typical(at) = unknowns%typical(j)
            model%lower(at) = unknowns%lower(j)
            model%upper(at) = unknowns%upper(j)
         end associate
      end do
   end subroutine guide_differences

   recursive subroutine map_piece(self, run, last, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      logical, intent(in) :: last
      integer, intent(out) :: status

      call sample(self, run, self%system%piece(2), .false., status)
      if (status /= status_ok .or. (last .and. self%system%piece(2) == self%t)) return
      call self%system%push(self%plant%dynamics, self%t, self%y, self%stepper%y, status)
      if (status /= status_ok) return
      self%y = reshape(self%stepper%y, shape(self%y))
      self%t = self%system%piece(2)
      self%tolerances%peak = max(self%tolerances%peak, abs(self%y(:, 0)))
   end subroutine map_piece

   recursive subroutine integrate_piece(self, run, unknowns, piece, monitor, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      type(unknowns_t), intent(in) :: unknowns
      integer, intent(in) :: piece
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      integer :: which

      call restart(self, piece > 1, status)
      do while (status == status_ok .and. self%t < self%system%piece(2))
         ! Nothing controls the error in a sensitivity that has no size yet.
         self%stepper%max_step = huge(1.0_wp)
         if (self%steps == 0 .and. any(self%tolerances%influence == 0)) then
            self%stepper%max_step = 1e-3_wp*(run%knots(size(run%knots)) - run%knots(1))
         end if
         if (size(self%plant%events) == 0) then
            self%stepper%dense_from = huge(1.0_wp)
            if (self%sampled < size(run%times)) self%stepper%dense_from = run%times(self%sampled + 1)
         end if
         call self%stepper%step(self%system, self%system%piece(2), status)
         if (status /= status_ok) return
         self%steps = self%steps + 1
         which = 0
         if (size(self%plant%events) > 0) call self%jumps%locate(self%stepper, which, self%t, status)
         if (which == 0) self%t = self%stepper%t
         if (status /= status_ok) self%t = self%stepper%t_previous
         if (status == status_ok) call sample(self, run, self%t, .true., status)
         if (status == status_ok .and. which > 0) call cross_event(self, run, which, status)
         call self%tolerances%follow(self%stepper%y, self%stepper%atol)
         ! A state that began at zero and returns there needs differences as wide as it has been since.
         if (self%differenced) call guide_all_differences(self, run, unknowns)
         if (status == status_ok) call monitor%poll(status)
         if (status == status_ok .and. self%steps > self%max_steps) status = status_integration_failed
      end do
      if (status == status_ok) self%y = reshape(self%stepper%y, shape(self%y))
   end subroutine integrate_piece

   recursive subroutine restart(self, resume, status)
      type(sweep_t), intent(inout) :: self
      logical, intent(in) :: resume
      integer, intent(out) :: status

      call self%tolerances%follow(self%y, self%stepper%atol)
      call self%stepper%start(self%system, self%t, reshape(self%y, [size(self%y)]), status, resume)
      if (status == status_ok .and. size(self%plant%events) > 0) call self%jumps%arm(self%stepper, status, resume)
   end subroutine restart

   recursive subroutine cross_event(self, run, which, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      integer, intent(in) :: which
      integer, intent(out) :: status
      real(wp) :: x(size(run%x0)), slope(size(run%x0)), nudge

      call self%stepper%interpolate(self%t, x, slope)
      call interpolate_into(self%stepper, self%t, size(self%y), self%y)
      nudge = max(1e-9_wp*(self%t - self%last_event), 64*spacing(self%t))
      self%last_event = self%t
      call self%jumps%cross(which, self%t, self%y, slope, nudge, status)
      if (status == status_ok) call restart(self, .true., status)
   end subroutine cross_event

   pure subroutine interpolate_into(stepper, t, length, y)
      class(stepper_t), intent(in) :: stepper
      real(wp), intent(in) :: t
      integer, intent(in) :: length
      real(wp), intent(out) :: y(length)

      call stepper%interpolate(t, y)
   end subroutine interpolate_into

   !> Take the samples before `limit`. One that falls on a breakpoint or an event so sees what comes after it.
   recursive subroutine sample(self, run, limit, within_step, status)
      type(sweep_t), intent(inout) :: self
      type(run_t), intent(in) :: run
      real(wp), intent(in) :: limit
      logical, intent(in) :: within_step  !! Otherwise y is the state.
      integer, intent(out) :: status
      integer :: i

      status = status_ok
      do i = self%sampled + 1, size(run%times)
         if (run%times(i) >= limit) return
         if (within_step) call interpolate_into(self%stepper, run%times(i), size(self%y), self%y)
         if (associated(self%plant%observe)) then
            call self%system%push(self%plant%observe, run%times(i), self%y, self%samples(:, :, i), status)
            if (status == status_not_finite) then  ! The model need have no value in a gap.
               if (all(is_finite(self%samples(:, 0, i)) .or. run%weights(:, i) == 0)) status = status_ok
            end if
         else
            self%samples(:, :, i) = self%y
         end if
         if (status /= status_ok) return
         self%sampled = i
      end do
   end subroutine sample
end module dynowrap_fit_sweep
