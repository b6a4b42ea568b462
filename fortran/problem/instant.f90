!> Functions f(t, x, u, p) of one instant, seen as functions of the differential states and the stage.
module dynowrap_instant
   use dynowrap_algebraic, only: solve_algebraic
   use dynowrap_description, only: description_t
   use dynowrap_difference_model, only: difference_model_t
   use dynowrap_dynamic_problem, only: stage_t
   use dynowrap_jets, only: chain
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_linear_algebra, only: lu_factor, lu_solve
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large, must_unwind
   implicit none (type, external)
   private

   type, public :: evaluated_t
      class(model_t), pointer :: model => null()
      real(wp), allocatable :: y(:), entries(:)
      real(wp), allocatable :: jet(:, :)  !! Of y, after `push`.
   end type evaluated_t

   !> A stage's u starts with the coefficients of the polynomial controls, and its p with the user's parameters.
   type, public :: instant_t
      type(evaluated_t), allocatable :: functions(:)  !! The first is the dynamics.
      integer :: n = 0, n_algebraic = 0, n_p = 0     !! n counts the differential states.
      integer, allocatable :: offset(:)              !! Control k has the coefficients offset(k) + 1 to offset(k + 1).
      real(wp), allocatable :: nodes(:)              !! The fraction of an interval at which each is the value.
      real(wp), allocatable :: point(:)              !! t, x, u, p.
      real(wp), allocatable :: jet(:, :)             !! Of the point, after `move_jet`.
      real(wp), allocatable :: failed_point(:)       !! Where a function last gave NaN; NaN if none did.
      real(wp), allocatable, private :: weights(:), rates(:)  !! Of each coefficient in u, and du/dt of each control.
      real(wp), private :: fraction = 0
      integer, private :: n_u = 0, columns = 0, unknowns = 0
      real(wp), allocatable, private :: factors(:, :), row_scale(:)  !! Of the residuals by the algebraic values.
      integer, allocatable, private :: pivots(:)
      logical, private :: factorised = .false., seeded = .false., direct = .false.
      integer, allocatable, private :: used(:, :)    !! For each parameter, the columns of its jet that are not zero.
      real(wp), allocatable, private :: drift(:, :)  !! The derivatives of the algebraic values.
   contains
      procedure :: prepare, set_sizes, forget, move_to, evaluate, settle, follow_algebraic, differentiate
      procedure :: move_jet, push, push_into, moves_algebraic
   end type instant_t
contains
   subroutine prepare(self, description)
      class(instant_t), intent(out) :: self
      type(description_t), intent(in) :: description
      integer :: k

      self%n = description%n_states
      self%n_algebraic = description%n_algebraic
      self%n_p = description%n_p
      self%offset = [0, description%controls%last]
      self%nodes = description%nodes
      allocate (self%functions(size(description%functions)))
      do k = 1, size(self%functions)
         associate (f => self%functions(k))
            f%model => description%functions(k)%model
            allocate (f%y(f%model%n_out), f%entries(size(f%model%rows)), source=0.0_wp)
         end associate
      end do
      associate (m => size(self%offset) - 1, z => self%n_algebraic)
         allocate (self%point(1 + self%n + z + m + self%n_p), self%rates(m), source=0.0_wp)
         allocate (self%weights(size(self%nodes)), source=1.0_wp)
         allocate (self%factors(z, z), self%row_scale(z), self%pivots(z))
      end associate
      call self%forget()
   end subroutine prepare

   !> The sizes and bounds of t, x, u and p, and the order of the differences for functions that need them.
   subroutine set_sizes(self, typical, lower, upper, central)
      class(instant_t), intent(inout) :: self
      real(wp), intent(in) :: typical(:), lower(:), upper(:)
      logical, intent(in) :: central
      integer :: k

      do k = 1, size(self%functions)
         associate (model => self%functions(k)%model, first => size(typical) - self%functions(k)%model%n_in + 1)
            model%typical = typical(first:)
            model%lower = lower(first:)
            model%upper = upper(first:)
            select type (model)
            class is (difference_model_t)
               model%central = central
            end select
         end associate
      end do
   end subroutine set_sizes

   !> Drop what earlier evaluations left, so that a pass does not depend on them.
   subroutine forget(self)
      class(instant_t), intent(inout) :: self

      self%factorised = .false.
      self%seeded = .false.
      self%direct = .false.
      self%failed_point = spread(not_a_number, 1, size(self%point))
   end subroutine forget

   pure subroutine move_to(self, stage, t, x)
      class(instant_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      integer :: k

      self%n_u = size(stage%u)
      self%columns = self%n + size(stage%u) + size(stage%p) + 3
      self%point(1) = t
      self%point(2:1 + size(x)) = x
      self%point(size(self%point) - self%n_p + 1:) = stage%p(:self%n_p)
      do k = 1, size(self%rates)
         if (self%offset(k + 1) - self%offset(k) == 1) then
            self%point(1 + size(x) + k) = stage%u(self%offset(k + 1))
         else
            call follow_polynomial(self, stage, k)
         end if
      end do
   end subroutine move_to

   pure subroutine follow_polynomial(self, stage, k)
      class(instant_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      integer, intent(in) :: k
      real(wp) :: u, weight, slope, per_time
      integer :: i, j

      per_time = 0
      if (stage%length > 0) per_time = 1/stage%length
      self%fraction = min(max((self%point(1) - stage%start)*per_time, 0.0_wp), 1.0_wp)
      u = 0
      self%rates(k) = 0
      do i = self%offset(k) + 1, self%offset(k + 1)
         weight = 1
         slope = 0
         do j = self%offset(k) + 1, self%offset(k + 1)
            if (j == i) cycle
            slope = (slope*(self%fraction - self%nodes(j)) + weight)/(self%nodes(i) - self%nodes(j))
            weight = weight*(self%fraction - self%nodes(j))/(self%nodes(i) - self%nodes(j))
         end do
         self%weights(i) = weight
         u = u + weight*stage%u(i)
         self%rates(k) = self%rates(k) + slope*stage%u(i)*per_time
      end do
      self%point(1 + self%n + self%n_algebraic + k) = u
   end subroutine follow_polynomial

   !> Function k at the point, into its `y`. A function of p alone reads the point's end.
   recursive subroutine evaluate(self, k, status)
      class(instant_t), intent(inout) :: self
      integer, intent(in) :: k
      integer, intent(out) :: status

      associate (f => self%functions(k))
         call f%model%evaluate(self%point(size(self%point) - f%model%n_in + 1:), f%y, status)
      end associate
      if (status == status_not_finite) self%failed_point = self%point
   end subroutine evaluate

   recursive subroutine linearise(self, k, status)
      class(instant_t), intent(inout) :: self
      integer, intent(in) :: k
      integer, intent(out) :: status

      associate (f => self%functions(k))
         call f%model%sparse_jacobian(self%point(size(self%point) - f%model%n_in + 1:), f%y, f%entries, status)
      end associate
      if (status == status_not_finite) self%failed_point = self%point
   end subroutine linearise

   !> Add the derivatives of function k's first outputs to `matrix`, which has the core's columns.
   !> With algebraic states, `follow_algebraic` comes first; it has linearised the dynamics already.
   recursive subroutine differentiate(self, k, matrix, status)
      class(instant_t), intent(inout) :: self
      integer, intent(in) :: k
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status

      status = status_ok
      if (k /= 1 .or. self%n_algebraic == 0) call linearise(self, k, status)
      if (status == status_ok) call scatter(self, k, 0, matrix, through_algebraic=.true.)
   end subroutine differentiate

   pure subroutine scatter(self, k, skipped, matrix, through_algebraic)
      class(instant_t), intent(in) :: self
      integer, intent(in) :: k, skipped  !! The outputs before the matrix's first row.
      real(wp), intent(inout) :: matrix(:, :)
      logical, intent(in) :: through_algebraic
      integer :: e, row, input

      associate (f => self%functions(k), n => self%n, states => self%n + self%n_algebraic, m => size(self%rates))
         do e = 1, size(f%entries)
            row = f%model%rows(e) - skipped
            if (row < 1 .or. row > size(matrix, 1)) cycle
            input = f%model%columns(e) + size(self%point) - f%model%n_in - 1
            if (input == 0) then
               matrix(row, self%columns) = matrix(row, self%columns) + f%entries(e)
            else if (input <= n) then
               matrix(row, input) = matrix(row, input) + f%entries(e)
            else if (input <= states) then
               if (through_algebraic) matrix(row, :) = matrix(row, :) + f%entries(e)*self%drift(input - n, :)
            else if (input <= states + m) then
               call add_control(self, input - states, f%entries(e), matrix(row, :))
            else
               input = input - states - m + n + self%n_u
               matrix(row, input) = matrix(row, input) + f%entries(e)
            end if
         end do
      end associate
   end subroutine scatter

   pure subroutine add_control(self, k, slope, row)
      class(instant_t), intent(in) :: self
      integer, intent(in) :: k
      real(wp), intent(in) :: slope
      real(wp), intent(inout) :: row(:)

      associate (first => self%offset(k) + 1, last => self%offset(k + 1), n => self%n, t => self%columns)
         row(n + first:n + last) = row(n + first:n + last) + slope*self%weights(first:last)
         if (last > first) row(t - 2:t) = row(t - 2:t) + slope*self%rates(k)*[-1.0_wp, -self%fraction, 1.0_wp]
      end associate
   end subroutine add_control

   !> After `move_to`: the jet of the point, from the stage's seeds and the derivatives of the differential states.
   !> A function of p alone needs none of the latter. Call `forget` when the seeds change.
   recursive subroutine move_jet(self, stage, status, dx)
      class(instant_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      integer, intent(out) :: status
      real(wp), intent(in), optional :: dx(self%n, size(stage%seeds, 2))
      integer :: j, k

      status = status_ok
      if (.not. self%seeded) call take_seeds(self, stage, status)
      if (status /= status_ok) return
      self%jet(:, 1) = self%point
      associate (u => 1 + self%n + self%n_algebraic)
         do k = 1, size(self%rates)
            associate (first => self%offset(k) + 1, last => self%offset(k + 1))
               do j = 2, size(self%jet, 2)
                  self%jet(u + k, j) = dot_product(self%weights(first:last), stage%seeds(first:last, j - 1))
               end do
            end associate
         end do
         if (.not. present(dx)) return
         self%jet(2:1 + self%n, 2:) = dx
         if (self%n_algebraic == 0 .or. size(dx, 2) == 0) return
         self%jet(2 + self%n:u, 2:) = 0
      end associate
      call complete_jet(self, status)
   end subroutine move_jet

   !> After `move_to`: the jet of function k, in one go. This is the inner loop of every sensitivity, so first
   !> derivatives go straight from the Jacobian's entries to the result, unless algebraic states lie between.
   recursive subroutine push_into(self, k, stage, dx, rows, jet, status)
      class(instant_t), intent(inout) :: self
      integer, intent(in) :: k, rows  !! So many of the first outputs are wanted; all, without algebraic states.
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: dx(self%n, size(stage%seeds, 2))
      real(wp), intent(inout) :: jet(rows, 1 + size(dx, 2))
      integer, intent(out) :: status

      associate (f => self%functions(k))
         if (self%direct) then
            call f%model%sparse_jacobian(self%point, jet(:, 1), f%entries, status)
            if (status == status_ok) then
               call multiply(size(f%entries), f%model%rows, f%model%columns, f%entries, self%n, size(self%point), &
                             rows, size(dx, 2), self%used, dx, self%jet, jet)
               return
            end if
            if (must_unwind(status)) return
         end if
         call self%move_jet(stage, status, dx)
         if (status /= status_ok) return
         call self%push(k, status)
         if (allocated(f%jet)) jet = f%jet(:rows, :)
      end associate
   end subroutine push_into

   pure subroutine multiply(count, rows, inputs, entries, n, n_in, n_out, columns, used, dx, z, y)
      integer, intent(in) :: count, rows(count), inputs(count), n, n_in, n_out, columns, used(2, n_in)
      real(wp), intent(in) :: entries(count), dx(2:1 + n, columns), z(n_in, 1 + columns)
      real(wp), intent(inout) :: y(n_out, 1 + columns)
      integer :: j, k

      y(:, 2:) = 0
      do k = 1, count
         if (inputs(k) > 1 .and. inputs(k) <= 1 + n) then
            !GCC$ novector
            do j = 1, columns
               y(rows(k), 1 + j) = y(rows(k), 1 + j) + entries(k)*dx(inputs(k), j)
            end do
         else
            !GCC$ novector
            do j = used(1, inputs(k)), used(2, inputs(k))
               y(rows(k), j) = y(rows(k), j) + entries(k)*z(inputs(k), j)
            end do
         end if
      end do
   end subroutine multiply

   !> Seeds are the same throughout a pass, and most are zero: a parameter usually has a derivative by itself alone.
   pure subroutine take_seeds(self, stage, status)
      class(instant_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      integer, intent(out) :: status
      integer :: i

      call reserve(self%jet, size(self%point), 1 + size(stage%seeds, 2), status)
      if (status /= status_ok) return
      self%seeded = .true.
      self%unknowns = stage%unknowns
      self%used = spread([2, 0], 2, size(self%point))
      self%jet = 0
      self%direct = self%n_algebraic == 0 .and. stage%unknowns > 0 .and. stage%unknowns == size(stage%seeds, 2) &
                    .and. all(stage%seeds(:size(self%nodes), :) == 0)
      associate (p => size(self%point) - self%n_p)
         self%jet(p + 1:, 2:) = stage%seeds(self%n_u + 1:self%n_u + self%n_p, :)
         do i = p + 1, size(self%point)
            self%used(1, i) = max(findloc(self%jet(i, :) /= 0, .true., 1), 2)
            self%used(2, i) = findloc(self%jet(i, :) /= 0, .true., 1, back=.true.)
         end do
      end associate
   end subroutine take_seeds

   !> The residuals stay zero. That is linear in the algebraic values' highest derivatives, so solve order by order.
   recursive subroutine complete_jet(self, status)
      class(instant_t), intent(inout) :: self
      integer, intent(out) :: status
      integer :: first, last, j

      call factorise(self, status)
      if (status == status_ok) call reserve(self%functions(1)%jet, self%n + self%n_algebraic, size(self%jet, 2), status)
      last = 1
      do while (status == status_ok .and. last < size(self%jet, 2))
         first = last + 1
         last = merge(1 + self%unknowns, size(self%jet, 2), first == 2)
         associate (f => self%functions(1), z => self%jet(2 + self%n:1 + self%n + self%n_algebraic, :))
            call chain(f%model, f%entries, self%unknowns, self%jet(:, :last), f%jet(:, :last), status)
            do j = first, last
               z(:, j) = -f%jet(self%n + 1:, j)*self%row_scale
               call lu_solve(self%factors, self%pivots, z(:, j))
            end do
         end associate
      end do
   end subroutine complete_jet

   !> After `move_jet`: the jet of function k, into its `jet`. An output that is not finite spoils only its own row.
   recursive subroutine push(self, k, status)
      class(instant_t), intent(inout) :: self
      integer, intent(in) :: k
      integer, intent(out) :: status
      integer :: later

      associate (f => self%functions(k))
         call reserve(f%jet, size(f%y), size(self%jet, 2), status)
         if (status /= status_ok) return
         if (size(self%jet, 2) == 1) then
            call self%evaluate(k, status)
         else if (k /= 1 .or. self%n_algebraic == 0) then
            call linearise(self, k, status)
         end if
         f%jet(:, 1) = f%y
         if (must_unwind(status)) return
         if (status /= status_ok .and. .not. f%model%exact) f%entries = 0  ! Its differences were not taken.
         call chain(f%model, f%entries, self%unknowns, self%jet(size(self%point) - f%model%n_in + 1:, :), f%jet, later)
         if (status == status_ok .or. must_unwind(later)) status = later
      end associate
   end subroutine push

   pure subroutine reserve(jet, rows, width, status)
      real(wp), allocatable, intent(inout) :: jet(:, :)
      integer, intent(in) :: rows, width
      integer, intent(out) :: status

      status = status_ok
      if (allocated(jet)) then
         if (size(jet, 2) == width) return
         deallocate (jet)
      end if
      allocate (jet(rows, width), stat=status)
      if (status /= 0) status = status_too_large
   end subroutine reserve

   !> Whether such changes in the residuals would show in the algebraic values.
   pure logical function moves_algebraic(self, changes)
      class(instant_t), intent(in) :: self
      real(wp), intent(in) :: changes(:)
      real(wp), parameter :: unseen = 1e-9_wp  ! Of their sizes: below the tolerance of any integration.

      moves_algebraic = any(changes > 0)
      if (self%factorised) moves_algebraic = any(changes*self%row_scale > unseen)
   end function moves_algebraic

   !> Find how the algebraic values at the point change with everything else.
   recursive subroutine follow_algebraic(self, status)
      class(instant_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp), allocatable :: drift(:, :)

      status = status_ok
      if (self%n_algebraic == 0) return
      call factorise(self, status)
      if (status /= status_ok) return
      allocate (drift(self%n_algebraic, self%columns), source=0.0_wp)
      call scatter(self, 1, self%n, drift, through_algebraic=.false.)
      drift = -drift*spread(self%row_scale, 2, self%columns)
      call lu_solve(self%factors, self%pivots, drift)
      call move_alloc(drift, self%drift)
   end subroutine follow_algebraic

   recursive subroutine factorise(self, status)
      class(instant_t), intent(inout) :: self
      integer, intent(out) :: status
      integer :: e, i, j

      self%factorised = .false.
      call linearise(self, 1, status)
      if (status /= status_ok) return
      self%factors = 0
      self%row_scale = tiny(1.0_wp)
      associate (f => self%functions(1))
         do e = 1, size(f%entries)
            i = f%model%rows(e) - self%n
            j = f%model%columns(e) - 1 - self%n
            if (i < 1 .or. j < 1 .or. j > self%n_algebraic) cycle
            self%factors(i, j) = f%entries(e)
            self%row_scale(i) = max(self%row_scale(i), abs(f%entries(e))*f%model%typical(f%model%columns(e)))
         end do
      end associate
      self%row_scale = 1/self%row_scale
      do j = 1, self%n_algebraic
         self%factors(:, j) = self%factors(:, j)*self%row_scale
      end do
      call lu_factor(self%factors, self%pivots, status)
      self%factorised = status == status_ok
   end subroutine factorise

   !> Solve for the point's algebraic values: with the kept factors, then with fresh ones, then with every safeguard.
   recursive subroutine settle(self, status)
      class(instant_t), intent(inout) :: self
      integer, intent(out) :: status
      real(wp) :: guess(size(self%point))
      logical :: converged

      guess = self%point
      if (self%factorised) then
         call iterate(self, converged, status)
         if (converged .or. must_unwind(status)) return
         if (status == status_ok) call factorise(self, status)
         if (status == status_ok) call iterate(self, converged, status)
         if (converged .or. must_unwind(status)) return
      end if
      self%point = guess
      call solve_algebraic(self%functions(1)%model, self%point, 2 + self%n, self%n_algebraic, status)
      if (status == status_not_finite) self%failed_point = guess
      if (status /= status_ok) return
      call factorise(self, status)
      if (.not. must_unwind(status)) status = status_ok
   end subroutine settle

   !> Newton's method with the kept factors, for as long as it gains a digit each time.
   recursive subroutine iterate(self, converged, status)
      class(instant_t), intent(inout) :: self
      logical, intent(out) :: converged
      integer, intent(out) :: status
      real(wp), parameter :: precision = 1e-12_wp, small_share = 1e-3_wp
      real(wp) :: step(self%n_algebraic), change, previous

      converged = .false.
      previous = huge(previous)
      associate (z => self%point(2 + self%n:1 + self%n + self%n_algebraic), f => self%functions(1))
         do
            call self%evaluate(1, status)
            if (status /= status_ok) return
            step = f%y(self%n + 1:)*self%row_scale
            call lu_solve(self%factors, self%pivots, step)
            change = maxval(abs(step)/(abs(z) + small_share*f%model%typical(2 + self%n:1 + self%n + size(z))))
            converged = change <= precision
            if (.not. (converged .or. change < previous/10)) return
            z = z - step
            if (converged) return
            previous = change
         end do
      end associate
   end subroutine iterate
end module dynowrap_instant
