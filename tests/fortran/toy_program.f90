!> A staged program in which every node has a model of its own:
!> next = A'(w + bend*sin(w)), cost = w'Qw/2 + c.w, and at most one constraint, normal.w + offset.
module toy_program
   use checks, only: scattered
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_staged_program, only: phase_t, point_t, staged_program_t
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: toy, scattered_toy, unequal_phases

   integer, parameter, public :: inequality = 1, equality = 2

   type, public :: model_t
      real(wp), allocatable :: a(:, :), q(:, :), c(:), normal(:)
      real(wp) :: bend = 0, offset = 0
      integer :: kind = 0, constraint = 0
   end type model_t

   type, extends(staged_program_t), public :: toy_t
      type(phase_t), allocatable :: layout(:)
      type(model_t), allocatable :: models(:)
      logical, allocatable :: renews(:)
      real(wp), allocatable :: lower(:, :), upper(:, :), w(:, :)
      real(wp) :: least_clearance = infinity  !! From the bounds, over all points that were differentiated.
      real(wp) :: relaxation = 0              !! `relax` adds this to the first state of the second node.
   contains
      procedure :: evaluate_phase, differentiate_phase, relax, finish, zero_point
   end type toy_t
contains
   !> With models that are zero, and no bounds.
   type(toy_t) function toy(phases) result(self)
      type(phase_t), intent(in) :: phases(:)
      integer :: p, k, n, next, nodes

      nodes = maxval(phases%last)
      allocate (self%layout, source=phases)
      allocate (self%models(nodes))
      allocate (self%renews(nodes), source=.true.)
      allocate (self%upper(maxval(phases%n), nodes), source=infinity)
      self%lower = -self%upper
      do p = 1, size(phases)
         do k = phases(p)%first, phases(p)%last
            n = phases(p)%n
            next = merge(phases(p)%n_states, phases(min(p + 1, size(phases)))%n_linked, k < phases(p)%last)
            if (k == nodes) next = 0
            allocate (self%models(k)%a(n, next), self%models(k)%q(n, n), self%models(k)%c(n), &
                      self%models(k)%normal(n), source=0.0_wp)
         end do
      end do
   end function toy

   !> Sizes on both sides of the kernels' chunk of 8; a parameter that is handed on and one that is not; a state that is
   !> free at a junction; a phase of one stage; controls at the last node.
   pure function unequal_phases() result(phases)
      type(phase_t) :: phases(4)

      phases = [phase_t(1, 4, 2, 3, 4), phase_t(5, 7, 9, 11, 13, n_linked=10), phase_t(8, 8, 3, 3, 3, n_linked=2), &
                phase_t(9, 12, 1, 1, 3, n_linked=1)]
   end function unequal_phases

   !> Strictly convex if nothing bends. The first entry starts fixed, and every third node holds its controls.
   type(toy_t) function scattered_toy(phases) result(self)
      type(phase_t), intent(in) :: phases(:)
      integer :: k, i

      self = toy(phases)
      do k = 1, size(self%models)
         associate (model => self%models(k), n => size(self%models(k)%c))
            model%a = reshape(scattered(size(model%a), 4*k), shape(model%a))/sqrt(real(n, wp))
            model%q = reshape(scattered(n*n, 4*k + 1), [n, n])
            model%q = matmul(model%q, transpose(model%q))/n
            do i = 1, n
               model%q(i, i) = model%q(i, i) + 0.5_wp
            end do
            model%c = 3*scattered(n, 4*k + 2)
            model%normal = scattered(n, 4*k + 3)
         end associate
         self%renews(k) = modulo(k, 3) /= 0
      end do
      self%lower(1, 1) = 0
      self%upper(1, 1) = 0
   end function scattered_toy

   !> Call when the models and the bounds are as wanted.
   subroutine finish(self, status)
      class(toy_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp), allocatable :: lower(:, :), upper(:, :)
      integer :: kind, k, i

      allocate (lower, source=self%lower)
      allocate (upper, source=self%upper)
      call self%set_stages(self%layout, self%renews, lower, upper, size(self%models), size(lower), status)
      if (status /= status_ok) return
      self%shares = spread(1.0_wp/self%nodes, 1, self%nodes)
      self%n_rows = self%n_variables + self%nodes
      do kind = inequality, equality
         do k = 1, self%nodes
            if (self%models(k)%kind /= kind) cycle
            call self%constraints%append(k, self%n_variables + k, [(i, i=1, size(self%models(k)%c))])
            self%models(k)%constraint = self%constraints%n
         end do
         if (kind == inequality) self%constraints%n_inequalities = self%constraints%n
      end do
   end subroutine finish

   type(point_t) function zero_point(self) result(point)
      class(toy_t), intent(in) :: self

      allocate (point%w(self%ld, self%nodes), point%defects(self%n_states, self%nodes - 1), &
                point%g(self%constraints%n), point%slacks(self%constraints%n), source=0.0_wp)
   end function zero_point

   subroutine evaluate_phase(self, phase, point, finite)
      class(toy_t), intent(inout) :: self
      integer, intent(in) :: phase
      type(point_t), intent(inout) :: point
      logical, intent(out) :: finite
      integer :: k

      self%w = point%w
      do k = self%phases(phase)%first, self%phases(phase)%last
         associate (model => self%models(k), w => point%w(:self%phases(phase)%n, k), next => size(self%models(k)%a, 2))
            point%cost = point%cost + dot_product(w, matmul(model%q, w)/2 + model%c)
            if (next > 0) point%defects(:next, k) = matmul(w + model%bend*sin(w), model%a) - point%w(:next, k + 1)
            if (model%kind /= 0) point%g(model%constraint) = dot_product(model%normal, w) + model%offset
         end associate
      end do
      finite = .true.
   end subroutine evaluate_phase

   subroutine differentiate_phase(self, phase, cost_weight, costates, multipliers)
      class(toy_t), intent(inout) :: self
      integer, intent(in) :: phase
      real(wp), intent(in) :: cost_weight
      real(wp), contiguous, intent(in) :: costates(:, :), multipliers(:)
      integer :: k, i, n, next, first

      if (size(multipliers) /= self%constraints%n) error stop "There must be a multiplier for each constraint."
      n = self%phases(phase)%n
      do k = self%phases(phase)%first, self%phases(phase)%last
         associate (model => self%models(k), w => self%w(:n, k), d => self%derivatives(:n, :, k), &
                    cost => self%n_states + 1)
            next = size(model%a, 2)
            d(:, :next) = model%a*spread(1 + model%bend*cos(w), 2, next)
            d(:, cost) = matmul(model%q, w) + model%c
            d(:, cost + 1:cost + n) = cost_weight*model%q
            do i = 1, merge(n, 0, next > 0)
               d(i, cost + i) = d(i, cost + i) - model%bend*sin(w(i))*dot_product(model%a(i, :), costates(:next, k))
            end do
            self%least_clearance = min(self%least_clearance, minval(min(w - self%lower(:n, k), self%upper(:n, k) - w), &
                                                                    self%lower(:n, k) < self%upper(:n, k)))
            if (model%kind == 0) cycle
            first = self%constraints%first(model%constraint)
            self%constraints%slopes(first:first + n - 1) = model%normal
         end associate
      end do
   end subroutine differentiate_phase

   subroutine relax(self, point, finite)
      class(toy_t), intent(inout) :: self
      type(point_t), intent(inout) :: point
      logical, intent(inout) :: finite

      if (self%relaxation == 0) return
      point%w(1, 2) = point%w(1, 2) + self%relaxation
      call self%evaluate(point, finite)
   end subroutine relax
end module toy_program
